"""Export to SBML."""

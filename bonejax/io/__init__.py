"""Files: scenarios, datasets, tables and SBML."""

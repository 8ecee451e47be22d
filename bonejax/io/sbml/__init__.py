"""Export to the Systems Biology Markup Language (SBML), which other simulators read.

- `export`: `to_sbml`, which says what each piece of a scenario becomes.
- `formulas`: any traced JAX function as formulas in text.
- `document`: the XML, through libSBML.
"""

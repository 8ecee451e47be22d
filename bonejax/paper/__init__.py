"""The figures and claims of Buenzli et al. (2012), computed through the public interface.

Each figure is a module of three functions: `compute` gives its numbers as a table, and `draw`
and `check` read only that table. So a figure, its claims and its CSV file cannot disagree.
"""

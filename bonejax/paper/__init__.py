"""The figures and claims of Buenzli et al. (2012), computed through the public interface.

- `reproduce`: writes them all to a folder.
- `figure2` to `figure6`: one figure each.
- `solves`: the computations that the figures share.
- `presentation`: how every figure is drawn, and how its claims are stated.

Each figure is a module of three functions: `compute` gives its numbers as a table, and `draw`
and `check` read only that table. So a figure, its claims and its CSV file cannot disagree.
Sizes, colours and the places of labels in `draw` are layout only, and bear on no claim.
"""

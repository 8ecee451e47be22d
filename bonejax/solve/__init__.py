"""The pure verbs: time courses, steady states and the PTH angle.

- `settings`: the solver's settings, checked.
- `packing`: a scenario's numbers as one vector, which is quicker to pass to compiled code.
- `results`: what a solve returns, or raises.
- `display`: how a result shows itself, as text and in a notebook.
- `systems`: a prepared scenario as a system for `numerics`, through time or at its steady state.
- `simulate` and `steady`: the verbs.
"""

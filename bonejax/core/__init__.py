"""Parameters, and the three nouns: models, interventions and scenarios.

Each file imports only from those before it.

- `arrays`: users' numbers as float64 arrays, and records kept by an object's identity.
- `parameters`: declaring a parameter, and checking a value against its declaration.
- `static`: fields that hold more than numbers, such as a neural network.
- `settling`: a model's own steady state, for one whose initial values have no formula.
- `parts`: `Model` and `Intervention`, the two interfaces that users implement.
- `early_events`: the warning for an intervention that acts before day 0.
- `assembly`: the parts joined into one set of equations.
- `lookalikes`: telling a scenario from its gradient, and from a stack of scenarios.
- `equations`: those equations traced once for each structure, and the layout that they give.
- `solver_equations`: the traced equations as the solvers take them, in a run or a steady state.
- `steady_start`: the values on day 0 of a scenario that starts from its own steady state.
- `scenario`: `Scenario`, and the names of everything in it.
- `preparation`: a scenario checked, derived and laid out for the solvers.
"""

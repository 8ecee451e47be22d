"""The solver, written in JAX for one set of parameters. `kernel` or `vmap` makes a batch of it.

Each file imports only from those before it:

    switching        finds the thresholds in the rates, where they have a kink or a jump
    powers           makes powers of a state safe where it is zero
    inspection       looks inside a step for an input that its stages missed
    system           what is solved: the traced equations, and the data of one solve
    matrices         Jacobians, and the linear solves of the implicit stages
    kvaerno          one Runge-Kutta step, and its interpolant
    control          tolerances, a step's error, and the size of the next step
    steering         the sizes of the steps that approach and cross a threshold
    stepping         the adaptive loop over one segment, a span in which no event happens
    segments         a time course: its segments, its events, and the results at the saved times
    conservation     sums of states that the rates conserve
    steady           steady states and their derivatives
    diffrax_solver   offers our step to Diffrax
    diffrax_methods  solves a segment with one of Diffrax's solvers instead of ours

Only the last two import Diffrax, which is slow to load. To follow a solve from the top, start at
`segments.integrate`.
"""

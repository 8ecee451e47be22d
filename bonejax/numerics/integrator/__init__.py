"""The solver, written in JAX for one point. `kernel` or `vmap` makes a batch of it.

From the inside out:

    system    what is solved
    matrices  Jacobians, and the linear solves of the implicit stages
    kvaerno   one step
    control   a step's error, the next step's size, and kinks
    stepping  the adaptive loop over one segment, where the equations are smooth
    segments  a time course: the segments between events, and the results at the times wanted
    steady    steady states

`diffrax_methods` runs a segment with one of Diffrax's solvers instead, and `diffrax_solver` offers
our step to Diffrax. Only they import it.
"""

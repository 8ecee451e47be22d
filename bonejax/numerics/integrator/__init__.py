"""The solver, written in JAX for one point. `kernel` or `vmap` makes a batch of it.

From the inside out:

    switching   the kinks and jumps in the rates
    powers      powers of a state that may be zero
    inspection  looking inside a step for what its stages missed
    system      what is solved
    matrices    Jacobians, and the linear solves of the implicit stages
    kvaerno     one step
    control     a step's error, the next step's size, and steering up to a kink
    stepping    the adaptive loop over one segment, where no event happens
    segments    a time course: the segments between events, and the results at the times wanted
    steady      steady states; `conservation` is for those with a conserved total

`diffrax_methods` runs a segment with one of Diffrax's solvers instead, which `diffrax_inspected`
wraps, and `diffrax_solver` offers our step to Diffrax. Only they import it.
"""

"""Solvers for stiff systems of ordinary differential equations. Nothing here knows about bone.

Each folder imports only from those before it:

    kernel/      runs a JAX function as native code
    integrator/  the solver, written in JAX for one point
    autodiff/    its derivatives

docs/numerics.md describes the methods.
"""

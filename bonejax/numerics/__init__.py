"""Solvers for stiff systems of ordinary differential equations. Nothing here knows about bone.

Each part imports only from those before it:

    trees        helpers on pytrees, which all of the others share
    kernel/      runs a JAX function as native code
    integrator/  time courses and steady states, written in JAX for one set of parameters
    autodiff/    the derivatives of a time course

docs/numerics.md describes the methods.
"""

"""Derivatives of a time course.

From the inside out:

    forward       sensitivities, solved beside the states
    adjoint       gradients, by going back over a solve; `reverse_step` is its innermost part
    solve         the solve that JAX differentiates, which chooses between those
    failure       what the derivatives of a failed solve are
"""

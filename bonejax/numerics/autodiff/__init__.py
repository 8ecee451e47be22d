"""Derivatives of a time course.

From the inside out:

    forward       sensitivities, solved beside the states
    saltation     their jump where the rates jump
    adjoint       gradients, by going back over a solve; `reverse_step` is its innermost part,
                  and `probe` chooses its steps
    solve         the solve that JAX differentiates, which chooses between those
    failure       what the derivatives of a failed solve are
"""

"""Derivatives of a time course.

Each file imports only from those before it:

    failure       what the derivatives of a failed solve are
    activity      which leaves of a system a derivative is taken in, and along what direction
    saltation     the jump in a derivative where the rates jump
    forward       forward sensitivities, solved beside the states
    probe         the forward sensitivities that choose the adjoint's steps
    reverse_step  the adjoint's tape, and the reverse of one step
    adjoint       gradients, by going back over a solve; it has the account of the whole method
    solve         the solve that JAX differentiates, which chooses between forward and adjoint

A *tangent* is a change that is carried forwards, from the inputs. A *cotangent* is the derivative
of one final number in some quantity, and is carried backwards. `x_bar` is the cotangent of `x`.
"""

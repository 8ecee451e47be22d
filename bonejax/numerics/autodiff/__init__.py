"""Derivatives of a time course: `forward` sensitivities, the `adjoint`, and `solve` with both."""

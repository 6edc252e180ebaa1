"""Penalties p(r; λ), and the regularizer that applies one to a vector of coefficients."""

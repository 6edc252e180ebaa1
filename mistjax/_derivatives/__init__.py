"""Derivatives of a fit, as a layer apart from the solvers."""

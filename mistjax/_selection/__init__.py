"""Choosing λ and features: everything here is built on fits, and nothing in a fit needs it."""

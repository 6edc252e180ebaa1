"""JAX plumbing that knows nothing of regression."""

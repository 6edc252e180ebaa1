"""How well a fit accounts for any rows: scores, the log-likelihood and residuals."""

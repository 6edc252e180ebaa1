"""What every solver shares: the problem, the rules that end a fit, and the loop over λ."""

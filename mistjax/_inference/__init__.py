"""How sure a fit is: intervals, false discovery rates and approximate leave-one-out."""

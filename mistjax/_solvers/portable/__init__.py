"""The default solver: checked MM steps on a working set, with a second-order finish."""

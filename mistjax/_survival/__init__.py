"""What follows a survival fit: curves and concordance."""

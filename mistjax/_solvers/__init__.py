"""Solvers. They see a `Problem`, and know no family or penalty by name."""

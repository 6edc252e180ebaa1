"""The solver for a penalty matrix: an augmented Lagrangian, minimized by Newton steps."""

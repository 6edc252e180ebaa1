"""The problem that every solver is given, stated once: its loss, penalty, grid and stopping rule."""

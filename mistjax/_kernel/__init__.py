"""The compiled M-step for a CPU: its source in `src`, and the calls into it."""

"""How a call runs: plain or traced, its precision, padding, compiled code and progress.

Below this package, code is pure JAX and never asks whether it is traced.
"""

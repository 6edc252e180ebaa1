"""How a call runs: plain or traced, its precision, its solver, threads and progress."""

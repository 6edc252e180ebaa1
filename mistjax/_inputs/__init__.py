"""From what users bring to checked arrays. Host arrays stay in NumPy until they are ready."""

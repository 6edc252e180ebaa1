"""The iteration as the paper states it."""

"""Plots on matplotlib. Each function takes an optional `ax`, and returns the axes it drew on."""

try:
    import matplotlib as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "mistjax.plot needs matplotlib: install mistjax with its 'plot' extra."
    ) from error

from mistjax.plot._fits import convergence, cross_validation, path, survival
from mistjax.plot._forest import forest
from mistjax.plot._inference import false_discovery_rate, leave_one_out

__all__ = [
    "convergence",
    "cross_validation",
    "false_discovery_rate",
    "forest",
    "leave_one_out",
    "path",
    "survival",
]

"""scikit-learn estimators. Each computes in the dtype of X, whatever JAX's global setting is."""

try:
    import sklearn as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "mistjax.sklearn needs scikit-learn: install mistjax with its 'sklearn' extra."
    ) from error

from mistjax.sklearn._estimators import (
    MISTClassifier,
    MISTClassifierCV,
    MISTRegressor,
    MISTRegressorCV,
    MISTSurvival,
    MISTSurvivalCV,
)

__all__ = [
    "MISTClassifier",
    "MISTClassifierCV",
    "MISTRegressor",
    "MISTRegressorCV",
    "MISTSurvival",
    "MISTSurvivalCV",
]

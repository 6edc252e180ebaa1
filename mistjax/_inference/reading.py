"""A finished fit and the data that it came from, checked against each other, on the host."""

from typing import Any

import jax
import numpy as np

from mistjax._inputs.lams import read_coefficients
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.read import SAME_ROWS, read_as_fitted, require_given_again, require_same_weight
from mistjax._inputs.regression import Regression
from mistjax._jax.host import is_concrete, is_outermost, to_numpy
from mistjax._pilot import with_estimates
from mistjax._results.fit import Fit
from mistjax._running.loading import load
from mistjax._selection.scores import total_deviance
from mistjax._status import CONVERGED, warn_of_input
from mistjax._traits import Scope, Trait

UNCOVERED = {
    Trait.COLUMNS: "It needs one coefficient for each feature. Fit them one at a time.",
    Trait.RANKS: "Its loss is a sum over pairs of rows, and no likelihood. Use family='cox', or "
    "mj.stability_selection.",
}


def read_fitted(
    scope: Scope, fit: Any, X: Any, y: Any, given: dict[str, Any]
) -> tuple[Regression, Fit]:
    """The loaded regression, and the fit in NumPy's arrays."""
    if not isinstance(fit, Fit):
        hint = " Of an estimator, pass its result_." if hasattr(fit, "get_params") else ""
        raise ValueError(f"{scope.name} needs a Fit, not a {type(fit).__name__}.{hint}")
    if not (is_outermost() and is_concrete(fit)):
        raise ValueError(f"{scope.name} works on the host, so call it outside jit, vmap and grad.")
    require_given_again(scope.name, given)
    fit = to_numpy(fit)
    regression = load(to_numpy(read_as_fitted(scope, fit, X, y, given)), pads=True)
    regression = with_estimates(regression, fit.lam)
    read_coefficients(regression, fit, "The fit")
    require_finite(regression.X, regression.feature_names)
    _check_same_data(regression, fit if fit.lam.ndim else fit_as_path(fit), given)
    return regression, fit


def fit_as_path(fit: Fit) -> Fit:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], fit)


def _check_same_data(regression: Regression, path: Fit, given: dict[str, Any]) -> None:
    require_same_weight(path, regression)
    gap = np.abs(total_deviance(regression, path) - path.deviance)
    if ((path.status == CONVERGED) & (gap > 1e-3 * np.abs(path.null_deviance) + 1e-9)).any():
        warn_of_input(f"The fit's deviance is not what these data give. {SAME_ROWS}")
    else:
        path._settings.warn_of_left_out(given.get("sample_weight"), given.get("offset"))

"""`assess`."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._assessment.rows import Prediction, Rows, counted, evaluate, mean_loss, read_fit
from mistjax._families.base import Family
from mistjax._families.risk_sets import Timeline
from mistjax._inputs.tables import make_frame
from mistjax._jax.programs import compiled
from mistjax._jax.pytree import static
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.display import Summarized, Summary, spread
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._selection.scores import APPLIES_TO, Scorer, score_rows


class Assessment(Summarized, Mapping[str, Array]):
    """The result of `assess`: a mapping from names to scores, which are attributes too.

    `scores["mse"]` is `scores.mse`, and has the shape of `lam`.

    Attributes:
        lam: The penalty level of each fit.
    """

    lam: Array
    _scores: tuple[Array, ...]
    _names: tuple[str, ...] = static()

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(self._absent(name))
        return self._scores[self._names.index(name)]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):  # `copy` and `pickle` ask before there are any fields
            raise AttributeError(name)
        if name not in self._names:
            raise AttributeError(self._absent(name))
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._names]

    def to_frame(self, backend: str = "pandas") -> Any:
        """A "pandas" or "polars" frame with a row for each fit: its λ, then its scores."""
        if np.ndim(self.lam) > 1:
            raise ValueError("to_frame needs the scores of one fit or one path, not of a batch.")
        return make_frame(self._table(), backend)

    def _absent(self, name: object) -> str:
        return f"There is no score {name!r}. This family's are {', '.join(self._names)}."

    def _table(self) -> dict[str, np.ndarray]:
        columns = {"lam": self.lam, **self}
        return {name: np.asarray(values).reshape(-1) for name, values in columns.items()}

    def _summary(self) -> Summary:
        shape, table = np.shape(self.lam), self._table()
        title = f"Assessment: {' × '.join(map(str, shape))} fits" if shape else "Assessment"
        if len(shape) > 1:
            return Summary(title, note=", ".join(self))
        if not shape:
            return Summary(title, tuple(table), [[x[0] for x in table.values()]])
        rows = [(i, *(x[i] for x in table.values())) for i in spread(shape[0])]
        return Summary(title, ("", *table), rows)


@entry_point
def assess(
    fit: Fit | CrossValidation,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    family: Any = None,
) -> Assessment:
    """The scores that suit a fit's family, on any rows, as `assess.glmnet` gives them.

    Every family has "deviance". Numbers and classes have "mse" and "mae"; classes also
    "misclassification", and two classes "auc"; a quantile "pinball"; and survival "concordance".
    Each is defined as in `cross_validate`, but Cox's deviance is that of all the rows together,
    with weights scaled to a mean of 1. A score that the rows leave undefined, such as the AUC of one
    class, is NaN.

    Args:
        fit: A fit, a path or a batch; or a cross-validation, which stands for its `best`.
        X: As for `predict`.
        y: As for `fit`. Labels are matched to the fit's classes, of which some may be absent.
        sample_weight: One for each row.
        offset: As for `predict`.
        family: Only for a fit of a function `loss(eta, y)`, which it does not keep: that function.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> scores = mj.assess(mj.fit_path(X[:50], y[:50], n_lams=20), X[50:], y[50:])
    >>> list(scores), scores.mse.shape
    (['deviance', 'mse', 'mae'], (20,))
    """
    fit = read_fit(fit)
    if fit.family._is_function:
        if not callable(family) or isinstance(family, type):
            raise ValueError("A fit does not keep a user's loss. Pass it again as family=.")
    elif family is not None:
        raise ValueError("family is only for a user's loss function. This fit has its own family.")
    evaluation = evaluate(fit, X, y, sample_weight, offset, family)
    rows, response = evaluation.rows, evaluation.rows.y
    if not fit.family._is_rowwise:
        response = fit.family.encode(rows.y, rows.weights.dtype)
        rows = rows._replace(y=Timeline.of(rows.y))
    scores = evaluation.for_each_fit(_scores, rows, response)
    return Assessment(fit.lam, scores, _names_for(fit.family))


def _names_for(family: Family) -> tuple[str, ...]:
    if family._is_function:
        return ("deviance",)  # its mean is not known
    names = tuple(name for name, kinds in APPLIES_TO.items() if family.response_kind in kinds)
    return (*names, "pinball") if family._quantile is not None else names


@compiled
def _scores(prediction: Prediction, rows: Rows, response: Any) -> tuple[Array, ...]:
    prediction = counted(prediction, rows)
    eta, family, weights = prediction.eta, prediction.family, rows.weights

    def score(name: str) -> Array:
        if name == "pinball":
            residual = rows.y - eta
            return jnp.average(residual * (family._quantile - (residual < 0)), weights=weights)
        if name == "deviance" and family.response_kind in ("survival", "any"):
            loss, perfect_loss = mean_loss(prediction, response, weights)
            n_rows = (weights > 0).sum() if family._has_risk_sets else 1  # glmnet's is a total
            return 2 * (loss - perfect_loss) * n_rows
        scorer = Scorer(rows.y, None, name)
        return score_rows(scorer, family, eta[None], jnp.arange(len(eta)), weights)[0][0]

    return tuple(score(name) for name in _names_for(family))

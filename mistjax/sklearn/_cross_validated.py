"""Estimators that choose λ themselves."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import is_regressor
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.metadata_routing import get_routing_for_object

from mistjax._families.surv import Surv
from mistjax._inputs.tables import Features
from mistjax._jax.host import read_only
from mistjax._results.fit import Fit
from mistjax._selection.cross_validation import cross_validate
from mistjax._selection.resampling import Folds
from mistjax._selection.scores import HostScorer
from mistjax._status import warn_of_input
from mistjax.sklearn import _scoring
from mistjax.sklearn._base import Data, Estimator
from mistjax.sklearn._finishing import polish

_DEFAULT_FOLDS = 5  # what cv=None means in scikit-learn


@dataclasses.dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(Estimator):
    lams: Any = None
    n_lams: int = 100
    lam_min_ratio: float | None = None
    max_features: int | None = None
    cv: Any = 10
    scoring: Any = "deviance"
    search: Any = None
    rule: str = "min"
    random_state: int = 0
    relax: Any = None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Choose λ and fit. `groups` labels the rows that stay in one fold, as for `GroupKFold`.

        The constructor's `groups` is another thing: it labels features.
        """
        return self._fit(Data(X, y, sample_weight, offset, groups))

    def get_metadata_routing(self) -> Any:
        """Unless `set_fit_request` says otherwise, `fit` asks for `groups` if its `cv` does."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups", False) is None:
            request.fit.add_request(param="groups", alias=self._groups_request())
        return request

    def _groups_request(self) -> bool | str:
        splitter = self.cv if hasattr(self.cv, "get_metadata_routing") else None
        return get_routing_for_object(splitter).split.requests.get("groups") or False

    def _solve(self, X: Features, y: Any, options: dict[str, Any], data: Data) -> Fit:
        if self.rule not in ("min", "1se"):
            raise ValueError(f"rule must be 'min' or '1se', not {self.rule!r}.")
        search = dict(self.search or {})
        if np.ndim(self.l1_ratio):
            if "l1_ratio" in search:
                raise ValueError("Give the values of l1_ratio either as l1_ratio or in search.")
            search["l1_ratio"], options = self.l1_ratio, options | {"l1_ratio": 1.0}
        names = ("n_lams", "lam_min_ratio", "max_features", "relax")
        settings = {name: getattr(self, name) for name in names} | self._folds(y, data)
        settings |= {"seed": self.random_state, "search": search, **options}

        if (scorer := _scoring.read_scorer(self.scoring)) is None:
            cv = cross_validate(X, y, self.lams, score=self.scoring, **settings)
        else:
            name = self.scoring if isinstance(self.scoring, str) else "score"
            score_path = self._path_scorer(scorer, X, y, data)
            cv = cross_validate(X, y, self.lams, score=HostScorer(score_path, name), **settings)  # type: ignore[arg-type]
        self.cv_result_ = cv = read_only(jax.device_get(cv))
        best = cv.best if self.rule == "min" else cv.best_1se
        self.lam_ = float(best.lam)
        l1_ratio = cv.chosen.get("l1_ratio", self.l1_ratio)
        self.l1_ratio_ = None if l1_ratio is None else float(l1_ratio)
        return polish(X, y, best, cv.chosen, options)

    def _folds(self, y: Any, data: Data) -> dict[str, Any]:
        """`folds` and `fold_groups`. A splitter sees the user's own X, y and groups."""
        cv, groups = self.cv, data.groups
        if cv is None and groups is not None:
            cv = _DEFAULT_FOLDS
        elif cv is None:
            cv = (KFold if is_regressor(self) else StratifiedKFold)(_DEFAULT_FOLDS)
        if groups is None and self._groups_request():
            raise ValueError(
                f"cv is a {type(cv).__name__}, so pass each row's group: fit(X, y, groups=...). "
                "The constructor's groups labels features."
            )
        if hasattr(type(cv), "split") and not isinstance(cv, str):
            X, target = indexable(data.X, y.event if isinstance(y, Surv) else y)
            try:
                pairs = cv.split(X, target, *([] if groups is None else [groups]))
                folds = Folds.of_pairs(pairs, np.shape(target)[0])
            except ValueError:
                pass  # `cross_validate` can stratify a continuous y, and explains what else fails
            else:
                return {"folds": folds, "fold_groups": None}
        return {"folds": cv, "fold_groups": groups}

    def _path_scorer(
        self, scorer: Callable[..., float], features: Features, y: Any, data: Data
    ) -> _scoring.PathScorer:
        X, target = indexable(data.X, data.y if hasattr(data.y, "shape") else y)
        is_weighted = data.sample_weight is not None and _scoring.takes_weights(scorer)
        if data.sample_weight is not None and not is_weighted:
            warn_of_input("scoring takes no sample_weight, so the test rows count equally.")

        def score_path(path: Fit, train: np.ndarray, rows: np.ndarray) -> list[float]:
            model: Any = copy.copy(self)
            if data.offset is not None:
                model._test_offset = np.asarray(data.offset)[rows]
            test = _safe_indexing(X, rows), _safe_indexing(target, rows)
            weights = {"sample_weight": np.ravel(data.sample_weight)[rows]} if is_weighted else {}
            scores = []
            for fit in path:
                model._adopt(fit, features, y, train, data.offset)
                model.lam_ = float(fit.lam)
                scores.append(float(scorer(model, *test, **weights)))
            return scores

        return score_path

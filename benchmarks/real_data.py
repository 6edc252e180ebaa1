"""Default paths and cross-validation on the real data that SurvSet, scikit-learn and statsmodels ship."""

import collections
import warnings
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import mistjax as mj
from benchmarks.tables import show
from tests import exact

_SURVSET = """e1684 phpl04K8a prostate cancer Melanoma d.oropha.rec pharmacoSmoking zinc burn breast
stagec ovarian whas500 Bergamaschi uis glioma mgus Z243 veteran wpbc ova heart retinopathy pbc Pbc3
cgd Rossi GBSG2 nki70 NSBCD flchain"""
_STATSMODELS = {
    "gaussian": "ccard copper longley scotland stackloss statecrime",
    "binomial": "modechoice spector",
    "poisson": "committee cpunish",
    "multinomial": "anes96",
}
_SKLEARN = {
    "diabetes": "gaussian",
    "breast_cancer": "binomial",
    "iris": "multinomial",
    "wine": "multinomial",
}
PENALTIES: dict[str, dict[str, Any]] = {
    "lasso": {},
    "elastic net": {"l1_ratio": 0.5},
    "MCP": {"penalty": "mcp"},
    "SCAD": {"penalty": "scad"},
}
_JUDGED = (10, 50, 99)  # places on the path


class DataSet(NamedTuple):
    name: str
    X: np.ndarray
    y: Any
    family: str


class Outcome(NamedTuple):
    deviance: float = np.nan
    error: str = ""
    warnings: tuple[str, ...] = ()
    n_unfinished: int = 0  # λ that stalled or ran out of steps
    n_wrong: int = 0


def data_sets() -> Iterator[DataSet]:
    import pandas as pd
    import statsmodels.api as sm
    from sklearn import datasets
    from SurvSet.data import SurvLoader

    for name, family in _SKLEARN.items():
        yield DataSet(name, *getattr(datasets, f"load_{name}")(return_X_y=True), family)
    for family, names in _STATSMODELS.items():
        for name in names.split():
            data = getattr(sm.datasets, name).load_pandas()
            y = data.endog.to_numpy(int if family == "multinomial" else float)
            yield DataSet(name, data.exog.to_numpy(float), y, family)
    for name in _SURVSET.split():
        table = SurvLoader().load_dataset(name)["df"]
        columns = pd.get_dummies(table.filter(regex="^(num|fac)_"), drop_first=True).astype(float)
        time, start = (
            (table["time2"], table["time"].to_numpy(float))
            if "time2" in table
            else (table["time"], None)
        )
        y = SimpleNamespace(
            time=time.to_numpy(float), event=table["event"].to_numpy() == 1, start=start
        )
        yield DataSet(name, columns.fillna(columns.median()).to_numpy(), y, "cox")


def try_defaults(data: DataSet, options: dict[str, Any]) -> Outcome:
    y = mj.Surv(data.y.time, data.y.event, data.y.start) if data.family == "cox" else data.y
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cv = mj.cross_validate(data.X, y, family=data.family, **options)
        except ValueError as error:
            return Outcome(error=str(error))
    kinds = (
        "partly saturated",
        "edge",
        "stalled",
        "ran out",
        "did not converge",
        "cannot be scored",
        "Every lam",
    )
    said = tuple(
        next((kind for kind in kinds if kind in str(w.message)), str(w.message)) for w in caught
    )
    n_unfinished = int(np.isin(cv.path.status, (mj.Status.MAX_ITER, mj.Status.STALLED)).sum())
    n_wrong = (
        0 if "penalty" in options else sum(_is_wrong(data, cv.path[i], options) for i in _JUDGED)
    )
    return Outcome(float(cv.mean[cv.index_min]), "", said, n_unfinished, n_wrong)


def _is_wrong(data: DataSet, fit: mj.Fit, options: dict[str, Any]) -> bool:
    """By the default stop's own promise, against an exact solver in NumPy."""
    family, lam = "efron" if data.family == "cox" else data.family, float(fit.lam)
    found = exact.judge(
        family, data.X, data.y, lam, fit.coef, fit.intercept, options.get("l1_ratio", 1)
    )
    return bool(fit.converged) and (found.distance > 1e-3 or found.residual > 1e-3 * lam)


def report(only: Sequence[str] | None) -> None:
    outcomes, is_tall = collections.defaultdict(list), []

    def rows() -> Iterator[list[object]]:
        for data in data_sets():
            if only is None or data.name in only:
                is_tall.append(data.X.shape[0] > data.X.shape[1])
                cells = []
                for name, options in PENALTIES.items():
                    outcomes[name].append(outcome := try_defaults(data, options))
                    counts = {"wrong": outcome.n_wrong, "unfinished": outcome.n_unfinished}
                    notes = [*outcome.warnings, *(f"{n} {what}" for what, n in counts.items() if n)]
                    cells.append(
                        outcome.error
                        or f"{outcome.deviance:.4g}" + "".join(f" ({note})" for note in notes)
                    )
                yield [data.name, data.family, " × ".join(map(str, data.X.shape)), *cells]

    show(
        "Lowest cross-validated deviance at the defaults",
        ["", "family", "n × p", *PENALTIES],
        rows(),
    )
    lasso = np.array([outcome.deviance for outcome in outcomes["lasso"]])

    def counts(name: str) -> list[object]:
        found = outcomes[name]
        is_near = np.array([outcome.deviance for outcome in found]) <= 1.03 * lasso
        return [
            name,
            sum(bool(outcome.error) for outcome in found),
            sum(bool(outcome.warnings) for outcome in found),
            sum(outcome.n_unfinished > 0 for outcome in found),
            "–" if "penalty" in PENALTIES[name] else sum(outcome.n_wrong > 0 for outcome in found),
            f"{is_near[is_tall].sum()} of {sum(is_tall)}",
        ]

    header = [
        "",
        "errors",
        "warnings",
        "stalled or out of steps",
        "wrong",
        "within 3% of the lasso, n > p",
    ]
    show(f"Of {len(is_tall)} real data sets, those with", header, map(counts, PENALTIES))

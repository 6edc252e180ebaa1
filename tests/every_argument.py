"""Calls that between them take every array argument, and every parameter of a family or penalty.

Each argument has a function that draws one member's value. Odd members get limits that bind, so
that an argument which is ignored shows. Even members are solved in full.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import oracle
from jax.experimental.sparse import BCOO

import mistjax as mj

N, P = 40, 5
X, COUNTS = oracle.make_data("poisson", N, P)
NUMBERS = oracle.make_data("gaussian", N, P)[1]
STORED = np.argwhere(np.random.default_rng(1).random((N, P)) < 0.7)
TIMES = np.exp(-NUMBERS / 4) + 1


def between(low, high, shape=()):
    return lambda random, odd: random.uniform(low, high, shape)


def near(values, spread=0.1):
    return lambda random, odd: values * random.uniform(1 - spread, 1 + spread, np.shape(values))


def limit(loose, tight):
    return lambda random, odd: np.asarray(tight if odd else loose)


ROWS = {"X": near(X), "sample_weight": between(0.5, 2, N), "offset": between(-0.3, 0.3, N)}
SINGLES = {
    "ridge": between(0.05, 0.5, P),
    "penalty_weights": between(0.5, 1.5, P),
    "lower": between(-0.02, -0.01, P),
    "upper": between(0.05, 0.15, P),
}
GROUPS = {
    "groups": lambda random, odd: random.permutation([0, 0, 1, 1, 2]),
    "within": between(0.2, 0.6),
    "l1_ratio": between(0.4, 0.9),
}
LIMITS = {"tol": limit(1e-11, 10.0), "max_iter": limit(10_000, 0), "init": between(-0.04, 0.04, P)}
CHAIN = np.eye(P) - np.eye(P, k=1)
MATRIX = {"penalty_matrix": near(CHAIN)}
GROUPS_OF_ROWS = {name: GROUPS[name] for name in ("groups", "within")}
GIVEN_GRID = {"lams": near(np.array([0.03, 0.12, 0.06]))}
DEFAULT_GRID = {"lam_min_ratio": between(0.05, 0.2), "max_features": limit(P, 2)}
SURV = {
    "y.time": near(TIMES, 0.05),
    "y.event": lambda random, odd: random.random(N) < 0.8,
}


@dataclasses.dataclass(frozen=True)
class Call:
    """A name such as "family.delta" is a field of that keyword's value, which `fixed` makes."""

    function: Callable
    draws: dict
    fixed: dict

    def member(self, index, names=None):
        """The arguments of one member. Those that are not among `names` are the first member's."""
        own = {
            name: draw(np.random.default_rng([k, index]), index % 2 == 1)
            for k, (name, draw) in enumerate(self.draws.items())
        }
        return own if names is None else self.member(0) | {name: own[name] for name in names}

    def __call__(self, arguments):
        """What is compared: a few arrays of the result."""
        keywords = {name: value for name, value in arguments.items() if "." not in name}
        for keyword, value in self.fixed.items():
            prefix = keyword + "."
            fields = {k[len(prefix) :]: v for k, v in arguments.items() if k.startswith(prefix)}
            keywords[keyword] = value(**fields) if fields else value
        result = self.function(**{"tol": 1e-11} | keywords)
        if isinstance(result, mj.Minimum):
            return [*jax.tree.leaves(result.params), result.objective, result.status]
        scores = []
        if isinstance(result, mj.CrossValidation):
            scores, result = [result.searched_mean, result.fold_scores], result.path
        fields = result.coef, result.intercept, result.lam, result.objective, result.deviance
        return [*scores, *fields, *jax.tree.leaves(result.thresholds), result.status]


def sparse(data):
    return BCOO((data, STORED), shape=X.shape, unique_indices=True)


def robust_loss(params, X, y):
    return jnp.mean(jnp.hypot(1.0, y - X @ params["w"] - params["b"]))


OF_LOSS = {"loss": robust_loss, "args": lambda X, y: (X, y)}

# The penalties bend less than the losses do, so that both solvers have one minimum to find.
CALLS = {
    "fit": Call(
        mj.fit,
        {"lam": near(0.1), "y": near(COUNTS), **ROWS, **SINGLES, **LIMITS}
        | {"family.power": between(1.3, 1.7), "penalty.a": between(8, 12)},
        {"family": mj.Tweedie, "penalty": mj.MCP},
    ),
    "fit, groups": Call(
        mj.fit,
        {"lam": near(0.1), "X": near(X), "y": near(NUMBERS), **GROUPS}
        | {"family.delta": between(1, 2), "penalty.delta": between(0.2, 0.5)},
        {"family": mj.Huber, "penalty": mj.Geman},
    ),
    "fit, Cox": Call(
        mj.fit,
        {"lam": near(0.03), "X.data": near(X[tuple(STORED.T)]), **SURV}
        | {"y.start": lambda random, odd: TIMES * random.uniform(0, 0.9, N)}
        | {"y.strata": lambda random, odd: random.integers(0, 2, N)},
        {"family": "cox", "X": sparse, "y": mj.Surv},
    ),
    "fit, AFT": Call(
        mj.fit,
        {"lam": near(0.01), **SURV, "family.bandwidth": between(0.1, 0.3)},
        {"family": mj.AFT, "X": X, "y": mj.Surv},
    ),
    "fit, Fine-Gray": Call(
        mj.fit,
        {"lam": near(0.03), "X": near(np.where(X > 1.5, np.nan, X)), "y.time": SURV["y.time"]}
        | {"y.event": lambda random, odd: random.integers(0, 3, N)}
        | {"sample_weight": ROWS["sample_weight"]},
        {"family": "fine_gray", "missing": "mean", "y": functools.partial(mj.Surv, cause=1)},
    ),
    "fit_path, ordinal": Call(
        mj.fit_path,
        {"y": lambda random, odd: random.permutation(N) % 4, **ROWS}
        | {"lam_min_ratio": DEFAULT_GRID["lam_min_ratio"]},
        {"family": mj.Ordinal(n_classes=4), "n_lams": 3},
    ),
    "fit, MIST": Call(
        mj.fit,
        {"lam": near(0.2), "solver.step": between(0.1, 0.2), "max_iter": limit(10_000, 1)}
        | {"solver.relaxation": between(0.7, 1), "solver.inner_max_iter": limit(50, 1)},
        {"X": X, "y": NUMBERS, "solver": lambda **fields: mj.MIST(majorizer="lla", **fields)},
    ),
    "fit_path": Call(
        mj.fit_path,
        {"y": near(COUNTS), **GIVEN_GRID, **ROWS, **SINGLES, **LIMITS}
        | {"family.dispersion": between(0.3, 1), "penalty.a": between(10, 14)},
        {"family": mj.NegativeBinomial, "penalty": mj.SCAD},
    ),
    "fit_path, groups": Call(
        mj.fit_path,
        {"y": near(NUMBERS), **DEFAULT_GRID, **GROUPS, "penalty.delta": between(0.05, 0.1)}
        | {"family.q": between(0.4, 0.6), "family.bandwidth": between(1, 2)},
        {"X": X, "n_lams": 3, "family": mj.Quantile, "penalty": mj.Log},
    ),
    "cross_validate": Call(
        mj.cross_validate,
        {"y": near(NUMBERS), **GIVEN_GRID, **ROWS, **SINGLES, **LIMITS, "relax": between(0, 1, 1)},
        {"folds": np.arange(N) % 2},
    ),
    "cross_validate, groups": Call(
        mj.cross_validate,
        {"y": near(NUMBERS), **DEFAULT_GRID, **GROUPS, "search.a": between(8, 12, 1)},
        {"X": X, "n_lams": 3, "folds": np.arange(N) % 2, "penalty": "mcp", "search": dict},
    ),
    "minimize": Call(
        mj.minimize,
        {"lam": near(0.05), "args.X": near(X), "args.y": near(NUMBERS), "ridge": between(0.1, 0.5)}
        | {"init.w": LIMITS["init"], "tol": LIMITS["tol"], "max_iter": limit(10_000, 1)}
        | {"penalty_weights.w": SINGLES["penalty_weights"], "penalty.a": between(20, 30)},
        {
            **OF_LOSS,
            "init": lambda w: {"w": w, "b": 0.0},
            "penalty_weights": lambda w: {"w": w, "b": 0.0},
            "penalty": mj.MCP,
        },
    ),
    "minimize_path": Call(
        mj.minimize_path,
        {"args.X": near(X), "args.y": near(NUMBERS), "lam_min_ratio": DEFAULT_GRID["lam_min_ratio"]}
        | {"groups.w": GROUPS["groups"], "within": GROUPS["within"]},
        {
            **OF_LOSS,
            "init": {"w": np.zeros(P), "b": 0.0},
            "groups": lambda w: {"w": w, "b": None},
            "n_lams": 3,
        },
    ),
    "minimize_path, given": Call(
        mj.minimize_path,
        {**GIVEN_GRID, "lower.w": SINGLES["lower"], "upper.w": SINGLES["upper"]},
        {"loss": robust_loss, "args": (X, NUMBERS), "init": {"w": np.zeros(P), "b": 0.0}}
        | dict.fromkeys(("lower", "upper"), lambda w: {"w": w, "b": None}),
    ),
    "fit, matrix": Call(
        mj.fit,
        {
            "lam": near(0.1),
            "y": near(COUNTS),
            **ROWS,
            **SINGLES,
            **MATRIX,
            "penalty.a": between(8, 12),
        },
        {"family": "poisson", "penalty": mj.MCP},
    ),
    "fit_path, matrix": Call(
        mj.fit_path,
        {"X": near(X), "y": near(NUMBERS), **DEFAULT_GRID, **MATRIX, "l1_ratio": GROUPS["l1_ratio"]}
        | {"max_features": limit(P, P)},
        {"n_lams": 3},
    ),
    "cross_validate, matrix and SLOPE": Call(
        mj.cross_validate,
        {"y": near(NUMBERS), **GIVEN_GRID, **MATRIX, "penalty.q": between(0.1, 0.3)},
        {"X": X, "folds": np.arange(N) % 2, "penalty": mj.SLOPE},
    ),
    "fit_path, SLOPE": Call(
        mj.fit_path,
        {"y": near(COUNTS), **ROWS, "penalty_weights": SINGLES["penalty_weights"]}
        | {
            "penalty.weights": near(np.array([3, 2, 1.2, 0.7, 0.3])),
            "lam_min_ratio": between(0.05, 0.2),
        },
        {"family": "poisson", "n_lams": 3, "penalty": mj.SLOPE},
    ),
    "minimize_path, matrix": Call(
        mj.minimize_path,
        {"args.X": near(X), "args.y": near(NUMBERS), **GROUPS_OF_ROWS}
        | {"penalty_matrix": near(np.c_[np.zeros(P), CHAIN])},
        {**OF_LOSS, "init": {"w": np.zeros(P), "b": 0.0}, "lams": np.array([0.2, 0.02])},
    ),
}

# Arguments that are no arrays, or that settle a shape.
STATIC = {
    "family", "penalty", "solver", "loss", "score", "fit_intercept", "standardize", "rescale",
    "n_lams", "batch_size", "progress", "folds", "fold_groups", "seed", "keep", "has_aux", "missing",
}  # fmt: skip

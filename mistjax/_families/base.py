"""What a family is, and the likelihood that it makes of a response."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._jax.arrays import Values
from mistjax._jax.closure import Closure, fingerprint
from mistjax._jax.numerics import safe_divide
from mistjax._jax.pytree import PyTree, static
from mistjax._jax.reductions import are_all, total
from mistjax._shortcuts import forget_shortcuts
from mistjax._traits import Trait, Traits

ResponseKind = Literal[
    "real", "nonnegative", "positive", "binary", "classes", "columns", "survival", "any"
]
Operator = Callable[[Array], Array]
ETA_BOUND = 200  # within ± this, float64 can add and divide values of exp η as they are

_OF_LOSS = (
    "curvature_bound", "is_quadratic", "is_of_residual", "null_fit_is_mean", "predictor_unit",
    "perfect_loss", "_has_bounded_form", "_is_likelihood", "_is_of_counts", "_is_poisson",
    "_quantile",
)  # fmt: skip
_SHORTCUTS = {
    **dict.fromkeys(("loss", "encode", "bind"), _OF_LOSS),
    **dict.fromkeys(("link", "null_intercept"), ("null_fit_is_mean",)),
}


class Derivatives(NamedTuple):
    """What a step needs of a likelihood. All but the first have η's shape."""

    terms: Array  # (any number, lanes), which add up to the loss. Their sum would not vectorize
    gradient: Array
    curvature: Array
    coupling: Array | None


class Likelihood(PyTree):
    """A family bound to a response and weights. η is (rows, classes, lanes) throughout."""

    weights: Array  # (rows,), summing to 1
    # A sum over rows, so that `curvature` and `coupling` are all of its Hessian in η.
    is_rowwise: ClassVar[bool] = False

    def __call__(self, eta: Array) -> Array:
        """The mean loss of each lane."""
        raise NotImplementedError

    def hessian(self, eta: Array) -> Operator:
        """The Hessian in η, as a product."""
        return jax.linearize(jax.grad(lambda eta: self(eta).sum()), eta)[1]

    def curvature(self, eta: Array) -> Array:
        """The size of the Hessian's diagonal, or a bound on it. This default needs a sum over rows."""
        return jnp.abs(self.hessian(eta)(jnp.ones_like(eta)))

    def hessian_diagonal(self, eta: Array) -> Array:
        """The diagonal itself, which is negative where the loss is not convex."""
        return self.hessian(eta)(jnp.ones_like(eta)) if eta.shape[1] == 1 else self.curvature(eta)

    def guide_and_hessian(self, eta: Array) -> tuple[Array, Operator]:
        """`curvature` and `hessian`, sharing what work they can."""

        def slopes(eta: Array) -> tuple[Array, Array]:
            found = self.derivatives(eta)
            return found.gradient, found.curvature

        _, hessian, guide = jax.linearize(slopes, eta, has_aux=True)
        return guide, hessian

    def coupling(self, eta: Array) -> Array | None:
        """c such that −cₖcₗ is the Hessian between classes k and l of a row; None if that is 0."""
        return None

    def derivatives(self, eta: Array) -> Derivatives:
        """The loss, its gradient, `curvature` and `coupling`, sharing what work they can."""
        loss, pull_back = jax.vjp(self, eta)
        (gradient,) = pull_back(jnp.ones_like(loss))
        return Derivatives(loss[None], gradient, self.curvature(eta), self.coupling(eta))

    def serial(self) -> Self:
        """The same loss in the form that suits a CPU and a few lanes."""
        return self

    def bounded(self) -> "Likelihood":
        """A quicker form for a CPU and |η| < `ETA_BOUND`, if the family says that there is one."""
        raise NotImplementedError

    def moved(self, changes: Array) -> "Likelihood":
        """With its family's free parameters changed by so much."""
        raise NotImplementedError

    def perfect_loss(self) -> Array:
        """The loss of a perfect fit, from which the deviance is measured."""
        return jnp.zeros((), self.weights.dtype)

    def null_intercept(self, offset: Array) -> Array:
        """The best constant to add to `offset`, for each class, or a guess at it."""
        return -total(self.weights[:, None] * offset)

    def can_separate(self) -> Array | bool:
        """Whether each row is an outcome that only an infinite η predicts perfectly."""
        return False


class Family(PyTree):
    """Base class of families.

    A subclass declares its parameters as dataclass fields, which become pytree leaves, and
    defines `loss`. It overrides `mean` and `link` unless they are the identity. It may also set
    these class attributes. One that replaces its parent's `loss` inherits only the first two of
    them, and not the parent's `perfect_loss`.

    Attributes:
        response_kind: How y is read and checked: "real", "nonnegative", "positive" or "binary".
        parameter_ranges: For each field that has one, the open interval that it must lie in.
        curvature_bound: The most that a row's loss can curve in η. `MIST` takes its step from it.
        is_quadratic: That curvature is 1 everywhere, so one Gram matrix serves every step.
        is_of_residual: The loss is a function of y − η, so y may be centred.
        null_fit_is_mean: `link` of the mean of y is the fit with an intercept alone.
        predictor_unit: The change in η over which the loss's tail falls by about a factor of e,
            as 1 for a log or logit link. Steps are kept to a few such units.
    """

    response_kind: ClassVar[ResponseKind] = "real"
    parameter_ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    curvature_bound: ClassVar[float | None] = None
    is_quadratic: ClassVar[bool] = False
    is_of_residual: ClassVar[bool] = False
    null_fit_is_mean: ClassVar[bool] = False
    predictor_unit: ClassVar[Any] = None

    _free: ClassVar[tuple[str, ...]] = ()  # fields that are fitted with the coefficients
    _has_thresholds: ClassVar[bool] = False  # which hold the intercept in a result
    _kind: ClassVar[Trait | None] = None  # for a loss that is no sum over rows
    _risk_sign: ClassVar[int] = 1  # −1 where a larger η means a later event
    _ratio_name: ClassVar[str | None] = "ratio"  # of exp β, if that means anything
    _is_likelihood: ClassVar[bool] = False  # so that its curvature is its gradient's variance,
    _has_dispersion: ClassVar[bool] = False  # up to a factor
    _is_of_counts: ClassVar[bool] = False
    _is_poisson: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        kinds = [kind for kind in cls.__mro__[1:] if issubclass(kind, Family)]
        parents = [kind for kind in kinds if (kind.loss, kind.bind) != (Family.loss, Family.bind)]
        forget_shortcuts(cls, Family, parents, _SHORTCUTS)

    def loss(self, eta: Array, y: Array) -> Array:
        """Each row's negative log-likelihood, elementwise, up to terms free of η."""
        raise NotImplementedError

    @staticmethod
    def mean(eta: Array) -> Array:
        """The mean response at a linear predictor."""
        return eta

    @staticmethod
    def link(mean: Array) -> Array:
        """The inverse of `mean`."""
        return mean

    def perfect_loss(self, y: Array) -> Array:
        """Each row's least loss, from which its deviance is measured. By default, at η = link(y)."""
        at_edge = jnp.isinf(self.link(y))
        eta = jnp.where(at_edge, 60 * jnp.sign(self.link(y)), self.link(jnp.where(at_edge, 0.5, y)))
        return self.loss(eta, y)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array:
        """Where the search for the intercept-only fit starts. The weights sum to 1."""
        mean = total(weights * y)
        is_inside = jnp.isfinite(self.link(mean))
        level = jnp.where(is_inside, self.link(jnp.where(is_inside, mean, 0.5)), 0)
        if self.response_kind in ("binary", "nonnegative"):
            weights = safe_divide(weights * y, mean)  # an empty row may have any offset
        return level - total(weights * offset)

    def check_response(self, y: Any, require: Callable[..., None]) -> None:
        """Refuse a y that `response_kind` lets through, by `require(holds, message, values)`."""

    def for_response(self, y: Any, weights: Any) -> "Family":
        """The family to fit, where a parameter's default depends on y."""
        return self

    @property
    def has_columns(self) -> bool:
        """Whether η and `coef` have a column for each class or response."""
        return self.response_kind in ("classes", "columns")

    @property
    def selects_rows(self) -> bool:
        """Whether the penalty acts on a feature's coefficients for all columns together."""
        return False

    def encode(self, y: Any, dtype: Any) -> Any:
        """The part of `bind` that does not depend on the weights."""
        return jax.tree.map(lambda x: x.astype(dtype), y)

    def bind(self, y: Any, weights: Array) -> Likelihood:
        """The mean loss of an encoded y."""
        return Rowwise(weights / total(weights), self, y)

    def without_code(self) -> "Family":
        """What a result keeps of the family."""
        return self

    @property
    def _traits(self) -> Traits:
        has = {Trait.COLUMNS: self.has_columns, Trait.FREE_PARAMETERS: bool(self._free)}
        return frozenset(trait for trait in (*has, self._kind) if trait and has.get(trait, True))

    @property
    def _is_rowwise(self) -> bool:
        """Any other loss is of survival times. It ignores a shift of η, and has no intercept."""
        return self.response_kind != "survival"

    @property
    def _has_risk_sets(self) -> bool:
        return self._kind is Trait.RISK_SETS

    @property
    def _is_function(self) -> bool:
        """Whether a user gave the loss alone, so that its mean is not known."""
        return self.response_kind == "any"

    @property
    def _can_run_away(self) -> bool:
        return not (self.is_of_residual or self.is_quadratic)

    @property
    def _tail_unit(self) -> ArrayLike:
        return math.inf if self.predictor_unit is None else self.predictor_unit

    @property
    def _quantile(self) -> ArrayLike | None:
        """q, if the loss is a smoothed pinball."""
        return None

    def _kink(self) -> tuple[ArrayLike, ArrayLike] | None:
        """For a loss that bends only near one quantile of the residuals: that, and the bend's width."""
        return None

    def _expected_events(self, y: Any, weights: np.ndarray, offset: Any) -> np.ndarray | None:
        """Of each row if no column mattered; None for a family that has no rare outcome."""
        return None

    @property
    def _n_free(self) -> int:
        return sum(np.size(getattr(self, name)) for name in self._free)

    def _moved(self, changes: Values) -> Self:
        """With `changes`, as (…, entries), added to the free parameters. They lead with its axes."""
        family, first = self, 0
        for name in self._free:
            value = getattr(self, name)
            end = first + np.size(value) // math.prod(changes.shape[:-1])
            change = changes[..., first:end].reshape(np.shape(value))
            family, first = family._replace(**{name: value + change}), end
        return family

    @property
    def _judged_as(self) -> "Family":
        """The family that scores rows, from `_judged(eta)`. It has no free parameters."""
        return self

    def _judged(self, eta: Any) -> Any:
        return eta

    def _refuse_own_loss(self) -> None:
        """For a `bind` that never calls `loss`."""
        if type(self).loss is not Family.loss:
            raise ValueError(
                f"family: {type(self).__name__} defines loss, which its parent would ignore, since "
                "it has no loss for each entry of eta. For a loss of another form, use mj.minimize."
            )

    def _has_bounded_form(self, y: Any, dtype: Any) -> bool:
        """For an encoded y."""
        return False

    def _fingerprint(self) -> str:
        def sample(family: Family, x: Array) -> list[Array]:
            return [family.loss(x, x), family.mean(x), family.link(x), family.perfect_loss(x)]

        return fingerprint(sample, self, jax.ShapeDtypeStruct((1,), jnp.result_type(float)))


class Rowwise(Likelihood):
    """The weighted mean of a loss for each row."""

    family: Family
    y: Array
    is_rowwise = True

    def __call__(self, eta: Array) -> Array:
        return self.weights @ self.row_losses(self._tamed(eta[:, 0]))

    def _tamed(self, eta: Array) -> Array:
        """A row of weight 0 may overflow, and 0·inf would spoil the sum."""
        if self.family.is_of_residual:
            return eta
        return jnp.where((self.weights[:, None] > 0) | (jnp.abs(eta) < 60), eta, 0)

    def derivatives(self, eta: Array) -> Derivatives:
        eta, weights = self._tamed(eta[:, 0]), self.weights[:, None]
        ones = jnp.ones_like(eta)

        def with_slopes(eta: Array) -> tuple[Array, Array]:
            losses, pull_back = jax.vjp(self.row_losses, eta)
            return losses, pull_back(ones)[0]

        (losses, slopes), (_, bends) = jax.jvp(with_slopes, (eta,), (ones,))
        gradient, curvature = ((weights * x)[:, None] for x in (slopes, jnp.abs(bends)))
        return Derivatives(weights * losses, gradient, curvature, None)

    def moved(self, changes: Array) -> Likelihood:
        return self._replace(family=self.family._moved(changes))

    def row_losses(self, eta: Array) -> Array:
        return self.family.loss(eta, self.y[:, None])

    def perfect_loss(self) -> Array:
        return total(self.weights * self.family.perfect_loss(self.y))

    def null_intercept(self, offset: Array) -> Array:
        return self.family.null_intercept(self.y, self.weights, offset[:, 0])[None]

    def can_separate(self) -> Array | bool:
        return self.family.response_kind == "binary" and are_all(self.y * (1 - self.y) == 0)


class CustomFamily(Family):
    """A user's `loss(eta, y)`. Unless it treats each row alone, it is traced on whole vectors."""

    function: Closure
    is_entrywise: bool = static()
    response_kind = "any"

    @classmethod
    def trace(cls, function: Callable[..., Any], y: Any, dtype: Any) -> "CustomFamily":
        like = jax.ShapeDtypeStruct
        whole = Closure.trace(function, like((len(y),), dtype), y)
        if whole.output_shapes != [(len(y),)]:
            raise ValueError(
                f"family: loss(eta, y) must return one loss for each of the {len(y)} rows, not "
                f"shape {whole.output_shapes[0]}. For a loss of any other form, use mj.minimize."
            )
        if getattr(y, "ndim", 0) == 1 and whole.acts_entrywise(whole):
            pair = Closure.trace(function, like((2,), dtype), like((2,), dtype))
            if whole.acts_entrywise(pair):
                return cls(pair, True)
        return cls(whole, False)

    def loss(self, eta: Array, y: Any) -> Array:
        """For one η of each row."""
        if not self.is_entrywise:
            return self.function(eta, y).astype(eta.dtype)
        # It was traced on two rows, since a length of 1 would broadcast.
        twice = (jnp.stack([x, x], axis=1) for x in (eta, y))
        return jax.vmap(self.function)(*twice)[:, 0].astype(eta.dtype)

    def encode(self, y: Any, dtype: Any) -> Any:
        return y

    def without_code(self) -> Family:
        return self._replace(function=None, is_entrywise=False)  # so that the result pickles

    def bind(self, y: Any, weights: Array) -> Likelihood:
        return _CustomRowwise(weights / total(weights), self, y)


class _CustomRowwise(Likelihood):
    family: CustomFamily
    y: Array
    is_rowwise = True

    def __call__(self, eta: Array) -> Array:
        return self.weights @ jax.vmap(self.family.loss, (1, None), 1)(eta[:, 0], self.y)

"""A penalty that is given by its proximal map, and need not be a sum over coefficients."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mistjax._jax.closure import Closure
from mistjax._jax.pytree import PyTree, static
from mistjax._penalties.functions import Penalty
from mistjax._status import warn_of_input
from mistjax._traits import Trait

_WRAPPED = "Proximal(lambda coef, t: projection(coef))"


class Proximal(PyTree):
    """The convex penalty λ·`value(coef)`, for `coef` in the units that a penalty acts on.

    In `minimize`, `coef` is the whole pytree of parameters. Paths and `cross_validate` need their
    `lams` given. It takes no options for each feature, such as `ridge` or `groups`. Derivatives
    are those of the map's fixed point, in what `prox` and `value` close over too.

    Args:
        prox: `prox(coef, t)` minimizes t·value(x) + ‖x − coef‖²/2 over x.
        value: Without it, `prox` is the projection on a convex set, in which the fit then lies.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> in_box = mj.Proximal(lambda coef, t: jnp.clip(coef, -1, 1))
    >>> float(mj.fit(X, y, 1.0, penalty=in_box, standardize=False).coef.max().round(4))
    1.0
    """

    prox: Callable[[Array, Array], Array] = static()
    value: Callable[[Array], Array] | None = static(default=None)

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.prox).bind("coef", "t")
        except TypeError:
            raise TypeError(f"Proximal's prox must take (coef, t), as in {_WRAPPED}.") from None
        except ValueError:  # it has no signature
            pass

    def _traced(self, shape: tuple[int, ...], dtype: DTypeLike) -> "ProximalPenalty":
        coef, t = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), dtype)
        prox = Closure.trace(self.prox, coef, t)
        total = Closure.trace(self.value or (lambda _: 0.0), coef)
        if (prox.output_shapes, total.output_shapes) != ([shape], [()]):
            raise ValueError(f"penalty: prox must return the shape {shape}, and value one number.")
        if self.value is None and prox.depends_on_last_argument:
            warn_of_input(
                "penalty: with no value, prox must be a projection, but it reads the step t. Give "
                f"the penalty's value, or wrap a projection: {_WRAPPED}."
            )
        return ProximalPenalty(prox, total, self.value is None)


class ProximalPenalty(Penalty):
    """Its methods take one lane's coefficients, of which the features' come first."""

    prox: Closure
    total: Closure
    is_projection: bool = static()
    _traits = frozenset({Trait.PROXIMAL})

    def of_all(self, coef: Array) -> Array:
        return jnp.asarray(self.total(self._features(coef)), coef.dtype)

    def prox_of_all(self, coef: Array, t: Array) -> Array:
        mapped = self.prox(self._features(coef), t).astype(coef.dtype)
        return coef.at[: len(mapped)].set(mapped.reshape(len(mapped), -1))

    def _features(self, coef: Array) -> Array:
        (shape,) = self.prox.output_shapes
        return coef[: shape[0]].reshape(shape)

    def _is_curved(self) -> bool:
        return False

    def _without_code(self) -> Penalty:
        return self._replace(prox=None, total=None)

"""`MIST`: the settings of the paper's own iteration."""

from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from mistjax._jax.pytree import PyTree, static

_Majorizer = Literal["quadratic", "lla", "separable"] | Callable[..., Any]


class MIST(PyTree):
    """The iteration of Schifano, Strawderman and Wells, as a `solver`.

    `n_iter` counts applications of the MM map. For speed, leave `solver` at its default.

    Args:
        acceleration: None, or "squarem". An extrapolation that would raise the objective is
            dropped, and its update still counts.
        majorizer: "quadratic" is the single soft-thresholding update. "lla" linearizes the
            penalty alone, and minimizes the rest by an inner loop of soft thresholding. A
            function `h(beta, alpha)`, non-negative and 0 at `beta == alpha`, is added to that
            inner problem; it sees the coefficients in the penalty's units, without the
            intercept. "separable" is the componentwise majorizer for Poisson regression.
        step: The constant that multiplies the gradient: ϖ/2 in the single update, ϖ in the inner
            loop. By default it is the reciprocal of the family's curvature bound, or is found
            by backtracking where there is none.
        relaxation: The inner loop's δ, in (0, 1].
        inner_max_iter: The most steps in one inner loop.
        stop: "residual" stops at `kkt <= tol`. "paper" stops when an update moves the
            coefficients by less than 1e-6, or after 10⁶ updates the objective by less than
            1e-6. Either way, `converged` means `kkt <= tol`.
        history: How many values of the objective to keep in the result's `history`: the first
            is at the start, and NaN follows the last update. True keeps 10,000.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> bool(mj.fit(X, y, 1.0, solver=mj.MIST(acceleration="squarem")).converged)
    True
    """

    acceleration: Literal["squarem"] | None = static(default=None)
    majorizer: _Majorizer = static(default="quadratic")
    step: ArrayLike | None = None
    relaxation: ArrayLike = 1.0
    inner_max_iter: ArrayLike = 10_000
    stop: Literal["residual", "paper"] = static(default="residual")
    history: int = static(default=0)

    def __post_init__(self) -> None:
        choices = {"acceleration": (None, "squarem"), "stop": ("residual", "paper")}
        if not callable(self.majorizer):
            choices["majorizer"] = ("quadratic", "lla", "separable")  # type: ignore[assignment]
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        if not isinstance(self.history, int) or self.history < 0:
            raise ValueError(f"history must be a bool or a count, not {self.history!r}.")

"""The loss to second order about one fit, in every coefficient."""

from typing import Any, NamedTuple

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inference.kinks import with_steady_curvature
from mistjax._inference.nodewise import Columns, pseudo_inverse
from mistjax._inference.penalty_terms import bends_at
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide
from mistjax._results.fit import Fit


class Expansion(NamedTuple):
    """In units where each column has zᵀHz = 1, and with the intercept minimized out."""

    features: np.ndarray  # the columns of X that are here
    center: np.ndarray  # what each was shifted by
    scale: np.ndarray  # and then divided by
    columns: Columns
    coef: np.ndarray
    eta: np.ndarray
    terms: loss_terms.Terms
    gradient: np.ndarray  # in η
    diagonal: np.ndarray  # of H
    support: np.ndarray  # places among `features`
    hessian: np.ndarray  # the objective's, on the support
    inverse: np.ndarray
    n_parameters: float  # the fit's degrees of freedom, with the intercept


def expand(
    regression: Regression, X: np.ndarray, fit: Fit, features: np.ndarray, is_observed: bool
) -> Expansion:
    """Unless `is_observed`, a GLM's Hessian is the expected one."""
    options, is_cox = regression.options, regression.family._has_risk_sets
    eta = fit._linear_predictor(regression.X, regression.offset)
    terms = with_steady_curvature(regression, eta, loss_terms.terms_at(regression, eta[None]))
    gradient = terms.gradient[0]
    diagonal = (terms.curvature if is_observed else terms.information)[0]
    if diagonal.min() < -1e-6 * diagonal.max() or not diagonal.max() > 0:
        raise ValueError(
            "infer needs a convex loss with some curvature, and at this fit it has not."
        )

    plain = np.subtract(X.T[features], regression.origin[features, None], dtype=float)
    center: Any = regression.origin[features].astype(float)
    if regression.is_centered:
        mean = plain @ diagonal / diagonal.sum()
        plain -= mean[:, None]
        center += mean
        gradient = gradient - diagonal * gradient.sum() / diagonal.sum()
    rough = np.sqrt(np.einsum("ji,ji,i->j", plain, plain, diagonal))
    bent = plain * diagonal
    if is_cox and len(features):
        bent = loss_terms.hessian_times(regression, eta, plain).astype(float)
    scale = np.sqrt(np.maximum(Columns(plain, bent).squares(), 0))
    # A column that is constant, or constant within each stratum, has no coefficient.
    varies = scale > 10 * np.finfo(regression.dtype).eps ** 0.5 * rough
    varies &= _is_varying(regression, X, features)
    if not varies.all():
        features, center, scale = features[varies], center[varies], scale[varies]
        plain, bent = plain[varies], bent[varies]
    plain /= scale[:, None]
    bent /= scale[:, None]
    columns, coef = Columns(plain, bent), fit.coef[features].astype(float)

    support = np.flatnonzero(coef)
    at_fit = coef[None, support, None], fit._settings.spread, np.reshape(fit.lam, 1)
    bends = bends_at(regression, features[support], *at_fit, is_tangent=True)
    gram = plain[support] @ bent[support].T
    hessian = gram + bends.take(0).matrix()[:-1, :-1] / np.outer(scale[support], scale[support])
    inverse = pseudo_inverse(hessian)[0]
    n_parameters = float((inverse * gram).sum()) + options.fit_intercept
    return Expansion(
        features, center, scale, columns, coef * scale, eta, terms, gradient, diagonal, support,
        hessian, inverse, n_parameters,
    )  # fmt: skip


def _is_varying(regression: Regression, X: np.ndarray, features: np.ndarray) -> np.ndarray:
    if not regression.is_centered:
        return np.ones(len(features), bool)
    counts = regression.weights > 0
    return ((X[counts.argmax()] != X) & counts[:, None]).any(axis=0)[features]


def newton_step(expansion: Expansion) -> tuple[np.ndarray, int]:
    """What the unpenalized step in all coefficients takes from each, and the rank of the columns."""
    columns = expansion.columns
    gram = columns.plain @ columns.bent.T
    inverse = pseudo_inverse(gram)[0]
    return inverse @ (columns.plain @ expansion.gradient), round((inverse * gram).sum())


def at_least_squares(regression: Regression, expansion: Expansion) -> Expansion:
    """After the step in all coefficients. For a quadratic loss, those are the exact residuals."""
    step, rank = newton_step(expansion)
    gradient = expansion.gradient - step @ expansion.columns.bent
    return expansion._replace(
        coef=expansion.coef - step,
        gradient=gradient,
        terms=expansion.terms._replace(gradient=gradient[None]),
        n_parameters=rank + regression.options.fit_intercept,
    )


def unabsorbed(
    expansion: Expansion, nodes: np.ndarray, residuals: Columns, are_together: bool = False
) -> Columns:
    """What is left of each residual once the fit's other coefficients have responded to it.

    Each residual's own node does not respond; or, if they `are_together`, none of the nodes.
    """
    support, inverse = expansion.support, expansion.inverse
    if are_together:
        is_other = ~np.isin(support, nodes)
        support = support[is_other]
        inverse = pseudo_inverse(expansion.hessian[np.ix_(is_other, is_other)])[0]
    active = expansion.columns.take(support)
    response = residuals.bent @ active.plain.T @ inverse
    lanes, places = np.nonzero(nodes[:, None] == support)
    own = safe_divide(response[lanes, places], inverse[places, places])
    response[lanes] -= own[:, None] * inverse[places]
    absorbed = active.combined(response)
    return Columns(residuals.plain - absorbed.plain, residuals.bent - absorbed.bent)

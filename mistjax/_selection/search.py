"""The settings that cross-validation searches beside λ."""

import itertools
from collections.abc import Mapping
from typing import Any

from mistjax._inputs.checks import Checks, as_floats, one_of
from mistjax._inputs.options import read_penalty, read_share
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete
from mistjax._traits import Scope, Trait

RELAX = Scope("relax")
_GAMMAS = (0.0, 0.25, 0.5, 0.75, 1.0)


def combinations(
    regression: Regression, search: Mapping[str, Any]
) -> tuple[list[Regression], dict[str, Any]]:
    """The regression for each combination of settings, and each setting's value in each."""
    dtype, options, axes = regression.dtype, regression.options, {}
    keys = "ridge", "l1_ratio", *["within"] * regression.is_grouped, *options.penalty._parameters()
    keys = keys if Trait.SLOPE not in options.traits else tuple(options.penalty._parameters())
    for name, values in search.items():
        one_of("search key", name, *keys)
        axes[name] = as_floats(f"search[{name!r}]", values, dtype).reshape(-1)
        if not axes[name].size:
            raise ValueError(f"search[{name!r}] has no values.")
    has_ratio = "l1_ratio" in axes or (is_concrete(options.l1_ratio) and options.l1_ratio < 1)
    if "ridge" in axes and has_ratio:
        raise ValueError("search takes either 'ridge' or an l1_ratio: each sets the ridge term.")
    chosen = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    settings = {name: xp.stack([c[name] for c in chosen]) for name in axes}
    return [with_setting(regression, dict(setting)) for setting in chosen], settings


def with_setting(regression: Regression, setting: dict[str, Any]) -> Regression:
    checks, options, dtype = Checks(), regression.options, regression.dtype
    if "ridge" in setting:
        checks.nonnegative("ridge", setting["ridge"])
        options = options.with_ridge(setting.pop("ridge"))
    if "l1_ratio" in setting:
        share = read_share(checks, "l1_ratio", setting.pop("l1_ratio"), dtype)
        options = options.with_l1_ratio(share)
    if "within" in setting:
        share = read_share(checks, "within", setting.pop("within"), dtype)
        options = options._replace(within=share)
    if setting:
        penalty = read_penalty(checks, options.penalty._replace(**setting), dtype)
        options = options._replace(penalty=penalty)
    return regression._replace(options=options).checked(checks)


def read_relax(regression: Regression, relax: Any) -> tuple[Regression, Any]:
    """The values of γ, or None."""
    if relax is None or relax is False:
        return regression, None
    RELAX.require(regression.traits)
    checks = Checks()
    gammas = as_floats("relax", _GAMMAS if relax is True else relax, regression.dtype).reshape(-1)
    if not len(gammas):
        raise ValueError("relax has no values.")
    checks.require((gammas >= 0) & (gammas <= 1), "relax must be from 0 to 1", gammas, "position")
    return regression.checked(checks), gammas

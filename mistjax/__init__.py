"""Fast, certified, differentiable sparse regression in JAX."""

import importlib as _importlib
import typing as _typing

from mistjax._jax import source as _source  # noqa: F401  (first, to see the files as imported)

# isort: split
from mistjax import simulate
from mistjax._assessment.likelihood import log_likelihood
from mistjax._assessment.residuals import residuals
from mistjax._assessment.scores import Assessment, assess
from mistjax._families.aft import AFT
from mistjax._families.base import Family
from mistjax._families.cox import Cox
from mistjax._families.fine_gray import FineGray
from mistjax._families.glm import (
    Binomial,
    Gamma,
    Gaussian,
    Huber,
    NegativeBinomial,
    Poisson,
    Probit,
    Tweedie,
)
from mistjax._families.multigaussian import MultiGaussian
from mistjax._families.multinomial import Multinomial
from mistjax._families.ordinal import Ordinal
from mistjax._families.quantile import Quantile
from mistjax._families.surv import Surv
from mistjax._fit import fit, fit_path
from mistjax._inference.debiasing import infer
from mistjax._inference.false_discoveries import false_discovery_rate
from mistjax._inference.leave_one_out import leave_one_out
from mistjax._inference.results import FalseDiscoveryRate, Inference, LeaveOneOut
from mistjax._inputs.penalty_matrix import differences
from mistjax._kernel.library import kernel_info
from mistjax._minimize import minimize, minimize_path
from mistjax._mist import MIST
from mistjax._penalties.functions import MCP, SCAD, Geman, Lasso, Log, Penalty
from mistjax._penalties.proximal import Proximal
from mistjax._penalties.slope import SLOPE
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.curves import BaselineHazard, IncidenceCurves, SurvivalCurves
from mistjax._results.exporting import register as _register_for_export
from mistjax._results.fit import Fit
from mistjax._results.minimum import Minimum
from mistjax._selection.cross_validation import cross_validate
from mistjax._selection.refitting import refit
from mistjax._selection.screening import Screening, isis, sis
from mistjax._selection.stability import Stability, stability_selection
from mistjax._selection.two_stage import adaptive_lasso, multistart, one_step
from mistjax._status import ConvergenceWarning, Status
from mistjax._storage.results import load, save
from mistjax._survival.concordance import concordance
from mistjax._survival.hazard import baseline_hazard

_register_for_export(Assessment, CrossValidation, Fit, LeaveOneOut, Minimum, Stability)

__version__ = "0.3.1"

__all__ = [
    "AFT",
    "MCP",
    "MIST",
    "SCAD",
    "SLOPE",
    "Assessment",
    "BaselineHazard",
    "Binomial",
    "ConvergenceWarning",
    "Cox",
    "CrossValidation",
    "FalseDiscoveryRate",
    "Family",
    "FineGray",
    "Fit",
    "Gamma",
    "Gaussian",
    "Geman",
    "Huber",
    "IncidenceCurves",
    "Inference",
    "Lasso",
    "LeaveOneOut",
    "Log",
    "Minimum",
    "MultiGaussian",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Penalty",
    "Poisson",
    "Probit",
    "Proximal",
    "Quantile",
    "Screening",
    "Stability",
    "Status",
    "Surv",
    "SurvivalCurves",
    "Tweedie",
    "adaptive_lasso",
    "assess",
    "baseline_hazard",
    "concordance",
    "cross_validate",
    "differences",
    "false_discovery_rate",
    "fit",
    "fit_path",
    "infer",
    "isis",
    "kernel_info",
    "leave_one_out",
    "load",
    "log_likelihood",
    "minimize",
    "minimize_path",
    "multistart",
    "one_step",
    "refit",
    "residuals",
    "save",
    "simulate",
    "sis",
    "stability_selection",
]


if not _typing.TYPE_CHECKING:  # a type checker would then accept any name

    def __getattr__(name: str) -> object:
        """The adapters need other packages, so each is imported when it is first used."""
        if name not in ("optax", "plot", "sklearn"):
            raise AttributeError(f"module 'mistjax' has no attribute {name!r}")
        return _importlib.import_module(f"mistjax.{name}")

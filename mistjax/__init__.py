"""Fast, certified, differentiable sparse regression in JAX."""

from mistjax import simulate
from mistjax._families.aft import AFT
from mistjax._families.base import Family
from mistjax._families.cox import Cox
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
from mistjax._families.multinomial import Multinomial
from mistjax._families.surv import Surv
from mistjax._fit import fit, fit_path
from mistjax._penalties.functions import MCP, SCAD, Geman, Lasso, Log, Penalty
from mistjax._results.fit import Fit
from mistjax._solvers.mist import MIST
from mistjax._status import ConvergenceWarning, Status

__version__ = "0.1.0"

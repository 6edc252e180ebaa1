"""Families: losses as pure functions of the linear predictor. They know no solver."""

from mistjax._families import glm
from mistjax._families.aft import AFT
from mistjax._families.base import Family
from mistjax._families.cox import Cox
from mistjax._families.fine_gray import FineGray
from mistjax._families.multigaussian import MultiGaussian
from mistjax._families.multinomial import Multinomial
from mistjax._families.ordinal import Ordinal
from mistjax._families.quantile import Quantile

BY_NAME: dict[str, type[Family]] = {
    "gaussian": glm.Gaussian,
    "binomial": glm.Binomial,
    "poisson": glm.Poisson,
    "cox": Cox,
    "aft": AFT,
    "multinomial": Multinomial,
    "huber": glm.Huber,
    "gamma": glm.Gamma,
    "tweedie": glm.Tweedie,
    "negative_binomial": glm.NegativeBinomial,
    "probit": glm.Probit,
    "multigaussian": MultiGaussian,
    "quantile": Quantile,
    "ordinal": Ordinal,
    "fine_gray": FineGray,
}

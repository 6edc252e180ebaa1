"""The results that `jax.export` can serialize, and what they are made of."""

from mistjax import _families
from mistjax._families.base import CustomFamily
from mistjax._families.surv import Surv
from mistjax._jax import exporting
from mistjax._labels import Classes, Encoding
from mistjax._penalties import functions
from mistjax._penalties.proximal import ProximalPenalty
from mistjax._penalties.slope import SLOPE
from mistjax._results.settings import Settings
from mistjax._results.structured import KeptMatrix, StructuredFit, StructuredMinimum


def register(*results: type) -> None:
    parts = (
        CustomFamily,
        ProximalPenalty,
        SLOPE,
        Surv,
        Classes,
        Settings,
        StructuredFit,
        StructuredMinimum,
    )
    for cls in (*results, *_families.BY_NAME.values(), *functions.BY_NAME.values(), *parts):
        exporting.register_node(cls)
    exporting.register_static(Encoding)
    exporting.register_static(KeptMatrix)

"""The results of fits with a penalty matrix."""

import base64
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._designs.penalty_matrix import PenaltyMatrix
from mistjax._inputs.checks import Checks
from mistjax._inputs.penalty_matrix import read_penalty_matrix
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import static
from mistjax._results import degrees_of_freedom, free_dimensions
from mistjax._results.fit import Fit
from mistjax._results.minimum import Minimum
from mistjax._results.settings import PER_TERM
from mistjax._traits import Scope, Trait, Traits

_ENTRY = np.dtype([("rows", "<i4"), ("cols", "<i4"), ("values", "<f8")])


class KeptMatrix(NamedTuple):
    """D's nonzero entries, as text. As part of a result's structure, all its fits share one copy."""

    text: str

    @classmethod
    def of(cls, matrix: PenaltyMatrix) -> "KeptMatrix | None":
        """None if it is traced."""
        if not is_concrete(matrix):
            return None
        raw = to_numpy(matrix.raw)
        where = np.nonzero(raw.values)
        places = where if isinstance(raw, Dense) else (raw.rows[where], raw.cols[where])
        return cls.of_entries(*places, raw.values[where])

    @classmethod
    def of_entries(cls, *arrays: Any) -> "KeptMatrix":
        return cls(base64.b64encode(np.rec.fromarrays(arrays, dtype=_ENTRY).tobytes()).decode())

    @property
    def entries(self) -> dict[str, np.ndarray]:
        entries = np.frombuffer(base64.b64decode(self.text), _ENTRY)
        return {name: entries[name] for name in ("rows", "cols", "values")}


class StructuredFit(Fit):
    """The `Fit` of a model with a `penalty_matrix`."""

    penalty_rows: Any = None
    multipliers: Any = None
    _per_row: Any = None  # (…, PER_TERM, rows)
    _matrix: KeptMatrix | None = static(default=None)
    _BLENDED = (*Fit._BLENDED, "penalty_rows", "multipliers")

    @property
    def _traits(self) -> Traits:
        return super()._traits | {Trait.PENALTY_MATRIX}

    @property
    def _terms_of_penalty(self) -> Array:
        return self.penalty_rows

    def _option(self, name: str) -> Any:
        return self._per_row[..., PER_TERM.index(name), :]

    @property
    def _n_terms(self) -> Any:
        if self._matrix is None:
            return xp.full(self.lam.shape, np.nan)
        count = free_dimensions.count(self, self._read_matrix(None))
        return count / (self.coef.shape[-1] if self.family.has_columns else 1)

    @library_settings()
    def _degrees(self, X: Any, y: Any, given: dict[str, Any]) -> tuple[Any, Any]:
        accepted = Trait.FREE_PARAMETERS, Trait.PENALTY_MATRIX
        Scope("A criterion with a penalty_matrix", accepted).require(self._traits)
        matrix = self._read_matrix(given.pop("penalty_matrix", None))
        count = free_dimensions.count(self, matrix)

        def on_rows(fit: Any, regression: Any) -> Any:
            return free_dimensions.hat_trace(fit, regression, matrix, count)

        return degrees_of_freedom.of_fit(self, X, y, given, count, on_rows), count

    def _read_matrix(self, given: Any) -> PenaltyMatrix:
        import scipy.sparse

        m, p = self._per_row.shape[-1], self.coef.shape[self.lam.ndim]
        if given is None and self._matrix is None:
            raise ValueError(
                "A fit does not keep a traced matrix. Pass it again as penalty_matrix=."
            )
        if given is None and self._matrix is not None:
            rows, cols, values = self._matrix.entries.values()
            given = scipy.sparse.coo_array((values, (rows, cols)), shape=(m, p))
        dtype = np.float64 if is_concrete((self, jax.tree.leaves(given))) else self.coef.dtype
        matrix = read_penalty_matrix(Checks(), given, p, np.dtype(dtype), self.feature_names)
        if matrix is None or matrix.n_rows != m:
            raise ValueError(f"penalty_matrix must be the fit's own, which has {m} rows.")
        return matrix

    def _sizes(self) -> dict[str, Any]:
        is_used = np.asarray(self.penalty_rows) != 0
        used = is_used.any(axis=-1) if self.family.has_columns else is_used
        return super()._sizes() | {"penalty rows": (used.sum(axis=-1), used.shape[-1])}


class StructuredMinimum(Minimum):
    """The `Minimum` of a function with a `penalty_matrix`."""

    penalty_rows: Any = None
    multipliers: Any = None

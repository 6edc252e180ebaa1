"""What a model can have that not all code can serve, and how each part declares what it does."""

import enum
from collections.abc import Iterable, Mapping


class Trait(enum.Enum):
    """Each value is how an error names it."""

    SPARSE = "a sparse X"
    GROUPS = "groups"
    BOUNDS = "bounds"
    RESCALE = "rescale=True"
    COLUMNS = "a coefficient for each class or response"
    RISK_SETS = "Cox"
    RANKS = "AFT"
    FREE_PARAMETERS = "a family with free parameters, such as ordinal thresholds"
    PROXIMAL = "a Proximal penalty"
    SLOPE = "SLOPE"
    PENALTY_MATRIX = "a penalty_matrix"

    __hash__ = object.__hash__  # an enum's own is slow, and every fit makes sets of them


Traits = frozenset[Trait]
# A scope has these unless it says otherwise, and any later one only if it says so.
_USUAL = list(Trait)[: list(Trait).index(Trait.FREE_PARAMETERS)]


class Scope:
    """What a solver, an analysis or a format accepts. `but` has the reason for each refusal."""

    def __init__(
        self, name: str, also: Iterable[Trait] = (), but: Mapping[Trait, str] | None = None
    ) -> None:
        self.name, self._reasons = name, but or {}
        self._accepted = {*_USUAL, *also} - set(self._reasons)

    def accepts(self, traits: Traits) -> bool:
        return traits <= self._accepted

    def require(self, traits: Traits) -> None:
        if not self.accepts(traits):
            trait = next(x for x in reversed(Trait) if x in traits - self._accepted)
            reason = self._reasons.get(trait, "")
            raise ValueError(f"{self.name} does not cover {trait.value}. {reason}".rstrip())

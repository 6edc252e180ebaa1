"""Markdown tables."""

import math
import statistics
from collections.abc import Iterable, Sequence


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it has been measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def times(ratio: float) -> str:
    return f"{ratio:.3g}×" if math.isfinite(ratio) and ratio > 0 else "–"


def summarize(label: str, ratios: Iterable[float]) -> None:
    known = [ratio for ratio in ratios if math.isfinite(ratio) and ratio > 0]
    if known:
        print(
            f"\n{label}: geometric mean {times(statistics.geometric_mean(known))}, lowest {times(min(known))}."
        )

"""The progress bar."""

from typing import Any


def progress_bar(total: int, unit: str, show: bool = True) -> Any:
    from tqdm import tqdm  # here, to keep `import mistjax` quick

    return tqdm(total=total, unit=unit, disable=not show)

"""The progress bar."""

import contextlib
from typing import Any


class _Hidden:
    disable = True

    def update(self, count: int) -> None:
        pass


NO_BAR = _Hidden()


def progress_bar(total: int, unit: str, show: bool) -> contextlib.AbstractContextManager[Any]:
    if not show:
        return contextlib.nullcontext(NO_BAR)
    from tqdm import tqdm  # here, to keep `import mistjax` quick

    return tqdm(total=total, unit=unit)

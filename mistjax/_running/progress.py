"""The progress bar, which also carries an interruption to the threads that report to it."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar, self._lock, self.is_cancelled = bar, threading.Lock(), False

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def cancel(self) -> None:
        self.is_cancelled = self is not NO_PROGRESS  # which all calls share

    def update(self, count: int) -> None:
        if self.is_cancelled:
            raise KeyboardInterrupt
        if self._bar is not None:
            with self._lock:
                self._bar.update(count)


NO_PROGRESS = Progress()


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool) -> Iterator[Progress]:
    if not show:
        yield Progress()
        return
    from tqdm import tqdm  # here, to keep `import mistjax` quick

    with tqdm(total=total, unit=unit, miniters=0) as bar:
        yield Progress(bar)

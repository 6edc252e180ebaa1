"""Ctrl-C reaches a plain call, with no progress bar."""

import signal
import threading

import pytest
from helpers import data

import mistjax as mj
from mistjax._running.progress import Progress


@pytest.mark.parametrize("function", [mj.fit_path, mj.cross_validate])
def test_most_of_a_long_call_is_never_run(function, monkeypatch):
    X, y = data("binomial")
    n_lams, done, update = 20_000, [], Progress.update
    n_before = (
        n_lams if function is mj.cross_validate else 0
    )  # so that the folds' threads are running

    def count_and_interrupt(self, count):
        update(self, count)
        is_first = sum(done) <= n_before < sum(done) + count
        done.append(count)
        if is_first:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(Progress, "update", count_and_interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            function(X, y, family="binomial", n_lams=n_lams)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sum(done) < n_before + n_lams / 2

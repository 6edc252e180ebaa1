"""Ctrl-C reaches a plain call, with no progress bar."""

import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj
from mistjax._running import minimizing, threads, turns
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


def ill_conditioned(w):
    return jnp.sum(np.logspace(0, -6, 30) * (jnp.cumsum(w) - 1) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, mj.MIST()])
def test_minimize_is_stopped_and_its_turns_change_nothing(solver, monkeypatch):
    def run():
        return mj.minimize(ill_conditioned, jnp.zeros(30), 1e-7, tol=0, max_iter=48, solver=solver)

    with pytest.warns(mj.ConvergenceWarning):
        whole = run()
    turn, done = minimizing._advance_plainly, []

    def count_and_interrupt(*args):
        done.append(args[-1])
        if len(done) == 2:
            raise KeyboardInterrupt
        return turn(*args)

    monkeypatch.setattr(minimizing, "_advance_plainly", count_and_interrupt)
    monkeypatch.setattr(turns, "_TURN", 0)
    with pytest.raises(KeyboardInterrupt):
        run()
    with pytest.warns(mj.ConvergenceWarning):
        close(run().params, whole.params, 0)
    assert len(done) > 5
    assert set(done) == {1}


def test_members_run_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threads, "n_threads_here", lambda: 4)
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)  # as once the main thread ends
    assert threads.map_on_threads(lambda i: i * i, 5, 4, Progress()) == [0, 1, 4, 9, 16]
    with pytest.raises(ZeroDivisionError):
        threads.map_on_threads(lambda i: 1 / (i - 3), 5, 4, Progress())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.map_on_threads(lambda i: i * i, 5, 4, Progress()) == [0, 1, 4, 9, 16]

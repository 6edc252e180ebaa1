"""A forked process lacks the threads that JAX had started, and would wait for them for ever."""

import os

from mistjax._jax import xla

_has_run = _is_orphaned = False


def require_threads() -> None:
    """Called before any compiled code runs."""
    global _has_run
    if _is_orphaned:
        raise RuntimeError(
            "This process was forked from one that had used JAX, which cannot run after a fork. "
            "Start workers with multiprocessing.get_context('spawn'), or with joblib's default."
        )
    _has_run = True


def _before_fork() -> None:
    global _has_run
    _has_run = _has_run or xla.has_started()


def _in_child() -> None:
    global _is_orphaned
    _is_orphaned = _has_run


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)

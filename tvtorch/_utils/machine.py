"""What the process allows: machine code through numba, and torch's threads."""

import multiprocessing
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from .._moved import FIRST_PROCESS
from .internals import constant_when_compiled


@cache
def _numba_works() -> bool:
    try:
        import numba
        from numba.core.registry import cpu_target

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        cpu_target.target_context.codegen()
    except Exception as error:  # a mismatch with NumPy or LLVM raises all kinds
        warnings.warn(
            f"numba does not work here ({error}), so tvtorch takes the slower torch path; reinstall numba", stacklevel=2
        )
        return False
    return True


@constant_when_compiled
def has_numba() -> bool:
    return _numba_works()


def is_forked() -> bool:
    return os.getpid() != FIRST_PROCESS


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits torch to one thread, for a forked process, where waiting for OpenMP's threads would hang."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Workers:
    """The tasks that run now, and torch's threads before the first. A new thread inherits the latest setting."""

    lock = threading.Lock()
    running = 0
    threads = 1


@contextmanager
def as_worker() -> Iterator[None]:
    """Gives a scheduler's task one thread, since the scheduler runs as many tasks as there are cores."""
    if threading.current_thread() is threading.main_thread() and multiprocessing.parent_process() is None:
        yield
        return
    with _Workers.lock:
        # Also makes torch set this thread up now, which would otherwise undo the limit later.
        threads = torch.get_num_threads()
        if not _Workers.running:
            _Workers.threads = threads
        _Workers.running += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _Workers.lock:
            _Workers.running -= 1
            torch.set_num_threads(_Workers.threads)

"""Signs of life during long work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

# Seconds of silence at first, and then between two updates on a terminal and in a log file.
_DELAY = 2
_ON_TERMINAL = 1
SECONDS_BETWEEN_LOGS = 10


# Set while a bar shows real progress, which makes the mere passing of time uninteresting.
_is_counting = threading.Event()


@contextmanager
def counting(steps: int, is_shown: bool) -> Iterator[Callable[..., object]]:
    """Gives a function to call after each step. Shows the steps and the time left, once the work has taken a while."""
    interval = _ON_TERMINAL if sys.stderr.isatty() else _DELAY
    _is_counting.set()
    try:
        with tqdm(
            total=steps, unit="step", leave=False, delay=_ON_TERMINAL, mininterval=interval, disable=not is_shown
        ) as bar:
            yield lambda *_: bar.update()
    finally:
        _is_counting.clear()


@contextmanager
def ticking(what: str, is_shown: bool) -> Iterator[None]:
    """Shows the time that has passed, once the work has taken a while."""
    is_done = threading.Event()

    def tick() -> None:
        while not is_done.wait(_DELAY) and _is_counting.is_set():
            pass
        if is_done.is_set():
            return
        with tqdm(desc=f"working on {what}", bar_format="{desc} [{elapsed}]", leave=False) as bar:
            bar.start_t -= _DELAY
            while not is_done.wait(_ON_TERMINAL if sys.stderr.isatty() else SECONDS_BETWEEN_LOGS):
                bar.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    if is_shown:
        thread.start()
    try:
        yield
    finally:
        is_done.set()
        if is_shown:
            thread.join()

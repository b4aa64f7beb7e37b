"""A sign of life during work that cannot report its own progress."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# Seconds of silence at first, and then between two updates on a terminal and in a log file.
_DELAY = 2
_ON_TERMINAL = 1
SECONDS_BETWEEN_LOGS = 10


@contextmanager
def ticking(what: str, is_shown: bool) -> Iterator[None]:
    """Shows the time that has passed, once the work has taken a while."""
    is_done = threading.Event()

    def tick() -> None:
        if is_done.wait(_DELAY):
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

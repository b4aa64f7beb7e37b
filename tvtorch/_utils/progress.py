"""The progress bar."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

# In a log file, the seconds before the first line and between two.
_IN_LOGS = {"delay": 2.0, "mininterval": 10.0}


def bar(items: Iterable | None, unit: str, is_shown: bool, **options: Any) -> tqdm:
    timing = {} if sys.stderr.isatty() else _IN_LOGS
    return tqdm(items, unit=unit, disable=not is_shown, **{"leave": False, **timing, **options})

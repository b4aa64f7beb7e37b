"""Chooses the cases that `make test` runs. `make test-every-layer` sets TVTORCH_EVERY_LAYER, and runs all."""

import os
import random
from collections import Counter, defaultdict

RUNS_ALL = bool(os.environ.get("TVTORCH_EVERY_LAYER"))
# A longer list is one of layers. Each test samples other ones from it, so that together they reach all.
_SHORT_LIST = 24


def _values(case):
    # Cases that cross two lists share the objects in those.
    return [(name, id(value)) for name, value in case.callspec.params.items()]


def _covering_set(cases, most=None):
    """Few cases in which each value of each argument appears. The values of a short list take turns."""
    uses, chosen, left = Counter(), [], list(cases)
    if len(left) > _SHORT_LIST:
        random.Random(cases[0].originalname).shuffle(left)
    while left and len(chosen) != most:
        case = min(left, key=lambda case: sorted(uses[value] for value in _values(case)))
        if all(uses[value] for value in _values(case)):
            break
        uses.update(_values(case))
        chosen.append(case)
        left.remove(case)
    return chosen


def left_out(items):
    """The tests that are marked `thorough`, and the cases beyond the covering set of those marked `sample`."""
    if RUNS_ALL:
        return set()
    dropped, sampled = set(), defaultdict(list)
    for item in items:
        if item.get_closest_marker("thorough"):
            dropped.add(item)
        elif item.get_closest_marker("sample"):
            sampled[item.function, item.callspec.params.get("device")].append(item)
    for cases in sampled.values():
        dropped |= set(cases) - set(_covering_set(cases, *cases[0].get_closest_marker("sample").args))
    return dropped

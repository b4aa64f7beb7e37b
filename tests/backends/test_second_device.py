"""A sample of the contract, and the rules of an open depth, on a device that is not the CPU and has real values."""

import pytest
from helpers import ROOT, needs_recent_torch, python

pytestmark = [pytest.mark.slow, needs_recent_torch]

# The device is twenty times as slow as the CPU. So every layer solves an inverse problem on it, or refuses to, and one
# of each family keeps the promises that depend on the device.
FAMILIES = " or ".join(f"other-{name}]" for name in ("TV", "TGV", "NonconvexTV", "ChanVese"))
PROMISES = "neighbours or flat_images or zero_weight or warm_start or tolerance or wrong_arguments or checkpointing"


def passes(*arguments):
    return " passed" in python("-m", "pytest", "-q", "-x", *arguments, cwd=ROOT, env={"TVTORCH_SECOND_DEVICE": "1"})


@pytest.mark.thorough
def test_the_contract():
    assert passes("tests/layers/test_contract.py", "-k", f"operators_are_honoured or (({FAMILIES}) and ({PROMISES}))")


def test_open_depths():
    assert passes("tests/backends/second_device_cases.py")

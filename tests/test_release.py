"""What a release offered still exists, and what users stored with it still opens."""

import json

import pytest
import release
import torch
from helpers import close

PICKLES = [torch.load(path, weights_only=False) for path in sorted(release.FIXTURES.glob("pickles_*.pt"))]


def stored(kind):
    cases = [pytest.param(file, name, id=name) for file in PICKLES for name in file[kind]]
    return pytest.mark.parametrize(("file", "name"), cases)


@pytest.mark.parametrize("path", sorted(release.FIXTURES.glob("surface_*.json")), ids=lambda path: path.stem)
def test_names_arguments_and_flags_remain(path):
    now = release.public_names() | release.flags()
    for name, then in json.loads(path.read_text()).items():
        if isinstance(then, list):
            assert set(then) <= set(now[name]), name
        else:
            assert now[name]["positional"][: len(then["positional"])] == then["positional"], name
            assert set(then["named"]) <= set(now[name]["named"]), name


@stored("modules")
def test_a_pickled_module_gives_the_same_result_and_trains(file, name):
    module, expected = file["modules"][name]
    # 0.1 returned these regions before they were joined, with jumps that were no edges. It is held to 0.2's result.
    if name == "FreeEndpointContours" and file is PICKLES[0]:
        expected = PICKLES[1]["modules"][name][1]
    close(release.output(name, module, file["input"]), expected, 2e-4)
    assert repr(module)
    module.load_state_dict(module.state_dict())
    x = file["input"].clone().requires_grad_()
    module(x).sum().backward()
    assert x.grad.isfinite().all()


@stored("operators")
def test_a_pickled_operator_gives_the_same_result(file, name):
    operator, expected = file["operators"][name]
    found = release.through(name, operator, file["input"])
    if name == "fourier":
        # This mask lacks the zero frequency, so the mean is not determined. In 0.1 it drifted with the rounding.
        found, expected = (x - x.mean((2, 3), keepdim=True) for x in (found, expected))
    close(found, expected, 2e-5)


@stored("solutions")
def test_a_pickled_solution_still_resumes(file, name):
    layer, f, solution = file["modules"][name][0], file["input"], file["solutions"][name]
    close(layer.solve(f, state=solution.state).image, layer.solve(f, state=layer.solve(f).state).image, 1e-3)
    assert layer.energy(solution, f).isfinite().all() and repr(solution)

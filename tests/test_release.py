"""What the latest release offered still exists, and what users stored with any release still opens."""

import json
import re

import pytest
import release
import torch
from helpers import ROOT, close

import tvtorch

EXTRAS = sorted(release.FIXTURES.glob("extras_*.pt"))
PICKLES = [torch.load(path, weights_only=False) for path in sorted(release.FIXTURES.glob("pickles_*.pt"))]


def stored(kind):
    cases = [pytest.param(file, name, id=name) for file in PICKLES for name in file[kind]]
    return pytest.mark.parametrize(("file", "name"), cases)


def test_names_arguments_and_flags_remain_or_have_an_upgrade_step():
    latest = max(release.FIXTURES.glob("surface_*.json"))
    steps = (ROOT / "docs/upgrading.md").read_text().split(f"## From {latest.stem[8:]}")[1:]
    announced = set(re.findall(r"(\w+)`", steps[0].split("\n## ")[0])) if steps else set()
    now = release.public_names() | release.flags()
    for name, then in json.loads(latest.read_text()).items():
        if name not in now:
            assert name.rpartition(".")[2] in announced, name
        elif isinstance(then, list):
            assert set(then) <= set(now[name]), name
        else:
            kept = [argument for argument in then["positional"] if argument in now[name]["named"]]
            assert now[name]["positional"][: len(kept)] == kept, name
            assert set(then["named"]) <= set(now[name]["named"]) | announced, name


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


@pytest.mark.sample(40)
@stored("solutions")
def test_a_pickled_solution_still_resumes(file, name):
    layer, f, solution = file["modules"][name][0], file["input"], file["solutions"][name]
    close(layer.solve(f, state=solution.state).image, layer.solve(f, state=layer.solve(f).state).image, 1e-3)
    assert layer.energy(solution, f).isfinite().all() and repr(solution)


@pytest.mark.parametrize("path", EXTRAS, ids=lambda path: path.stem)
def test_pickles_of_rarer_things_open(path):
    stored = torch.load(path, weights_only=False)
    f = stored["input"]
    for layer, solution in stored["solutions"].values():
        close(layer.solve(f, state=solution.state).image, layer.solve(f, state=layer.solve(f).state).image, 1e-3)
    if "denoiser" in stored:
        # 0.2 had no check that gives back what is more than noise. It is held to 0.4's result for the same network.
        close(stored["denoiser"][0](f, 0.1), torch.load(EXTRAS[-1], weights_only=False)["denoiser"][1], 2e-4)
    for value in (*stored["functions"], *map(type, stored.get("records", ()))):
        assert value is getattr(tvtorch.learning if value.__name__ == "sure" else tvtorch, value.__name__)

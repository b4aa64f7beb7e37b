"""Runs every code sample."""

import doctest
import importlib
import pkgutil
import re

import pytest
import torch
from helpers import ROOT, noisy, photo

import tvtorch
from tvtorch.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name for module in pkgutil.walk_packages(tvtorch.__path__, "tvtorch.") if "__main__" not in module.name
]


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if fenced(p, "python") or fenced(p, "console")], ids=lambda p: p.name
)
def test_the_samples_on_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("photo.png", "scans/a.tif"):
        tvtorch.io.write(name, noisy(photo(size=32), 0.05))
    tvtorch.io.write("known.png", torch.rand(32, 32).add(0.3).round())
    exec(compile("\n".join(fenced(page, "python")), page.name, "exec"), {})
    for line in re.findall(r"^\$ tvtorch (.*)", "".join(fenced(page, "console")), re.MULTILINE):
        assert main(line.split()) == 0


def test_the_examples_in_docstrings_hold(names):
    results = [doctest.testmod(importlib.import_module(module), extraglobs=names) for module in MODULES]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 40


def test_every_public_name_is_in_the_reference():
    listed = {line.split(".")[-1] for line in (ROOT / "docs/reference.md").read_text().splitlines()}
    assert set(tvtorch.__all__) <= listed

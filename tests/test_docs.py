"""Runs every code sample."""

import doctest
import importlib
import pkgutil
import re
import shlex
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, noisy, photo

import tvtorch
from tvtorch.cli import main
from tvtorch.cli.arguments import parse

PAGES = [ROOT / "README.md", ROOT / "scripts/README.md", *sorted((ROOT / "docs").glob("*.md"))]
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


def test_the_examples_in_docstrings_hold(names, monkeypatch):
    # For each example, doctest would look at every source file that Python has read.
    monkeypatch.setattr("linecache.checkcache", lambda *_: None)
    results = [doctest.testmod(importlib.import_module(module), extraglobs=names) for module in MODULES]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 40


def test_every_public_name_is_in_the_reference():
    listed = set(
        re.findall(r"\w+", " ".join(re.findall(r"(?m)^(?::::|    ).*", (ROOT / "docs/reference.md").read_text())))
    )
    assert set(tvtorch.__all__) <= listed


def shell_lines():
    blocks = [block.replace("\\\n", " ") for page in PAGES for block in fenced(page, "sh")]
    return [line for block in blocks for line in block.splitlines()]


def example_files():
    stack = noisy(photo(size=16).expand(4, 1, -1, -1), 0.05).abs()
    tiles = torch.rand(1, 1, 7, 7).repeat_interleave(9, 2).repeat_interleave(9, 3)
    streak = tvtorch.operators.motion_kernel(7, 30)
    files = dict.fromkeys(("stack.tif", "t1.nii.gz", "huge.zarr"), stack)
    files |= {"psf.tif": torch.ones(3, 1, 3, 3), "shake.png": streak / streak.max()}
    files |= dict.fromkeys(("shaken.jpg", "another.jpg"), tvtorch.operators.Blur(streak)(tiles))
    series = tvtorch.io.Picture(
        noisy(stack.repeat(4, 1, 1, 1), 0.05), np.dtype("f4"), axes="TZYX", shape=(4, 4, 16, 16)
    )
    return files | {"perfusion.nii.gz": series}


@pytest.mark.parametrize("line", shell_lines())
def test_a_shell_line_runs_or_at_least_parses(line, in_scratch, monkeypatch):
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    elif program == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.findall(r"\[(\w+)]", line)) <= extras.keys()
    elif program != "tvtorch":
        # A training takes hours. `tests/learning` runs each script for a few steps.
        script = next(word for word in words if word.startswith("scripts/"))
        if "--resume" in words:
            Path(words[words.index("--out") + 1]).touch()
        monkeypatch.setattr(sys, "argv", words[words.index(script) :])
        assert importlib.import_module(Path(script).stem).parse().out.suffix == ".pt"
    elif {"--scheduler", "cuda"} & set(words):
        assert parse(words).command == words[0]
    else:
        output = words[words.index("-o") + 1]
        for name, image in example_files().items():
            if name in words and (name != "shake.png" or "--kernel" in words):
                tvtorch.io.write(name, image)
        assert main(words) == 0 and Path(output).exists()

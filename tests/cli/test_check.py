"""`tvtorch check` passes what agrees, and fails what does not."""

import importlib.util

import pytest
import torch
from helpers import LAYERS, noisy, photo, python, rms, run

from tvtorch import io, operators
from tvtorch.backends.cpu import primal_dual
from tvtorch.selfcheck.cases import cases
from tvtorch.selfcheck.comparison import check

pytestmark = pytest.mark.slow


def test_every_layer_and_operator_has_a_case():
    names = {case.name.split(",")[0] for case in cases()}
    kinds = [name for name in operators.__all__ if name[0].isupper() and name not in ("Operator", "Graph", "Multiply")]
    assert {*LAYERS, "Model", *kinds, "denoise", "deblur", "inpaint", "upscale", "decompose", "segment"} <= names


@pytest.mark.thorough
def test_the_command_prints_a_table():
    lines = python("-m", "tvtorch", "check", "--only", "tv, PERIODIC ", "metrics.").splitlines()
    assert lines[-1] == "4 agree, 0 failed, 0 skipped"
    assert any(line.startswith("| TV, periodic | ok |") and "| cpu |" in line for line in lines)


def test_a_kernel_that_is_wrong_in_one_column_fails(monkeypatch, capsys):
    right = primal_dual.Job.forward

    def wrong(job, counts, image, final):
        right(job, counts, image, final)
        image[..., 45] *= 1.01

    assert run("check --only tvblock") == 0
    monkeypatch.setattr(primal_dual.Job, "forward", wrong)
    assert run("check --only tvblock") == 1
    assert "| TVBlock | FAILED |" in (table := capsys.readouterr().out) and "Error" not in table


def test_a_missing_package_is_skipped_and_an_unknown_name_refused(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert run("check --only bilateral") == 0 and "needs the package kornia" in capsys.readouterr().out
    assert run("check --only nothing") == 1 and "--only" in capsys.readouterr().err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("case", cases() if torch.cuda.is_available() else [], ids=lambda case: case.name)
def test_the_gpu_agrees_with_the_cpu(case):
    verdict = check(case, torch.device("cuda"))
    assert verdict.status != "FAILED", verdict


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_the_command_gives_the_same_file_on_a_gpu(in_scratch):
    io.write("in.npy", noisy(photo(), 0.05))
    for device in ("cpu", "cuda"):
        assert run(f"denoise in.npy -o {device}.npy --device {device}") == 0
    assert rms(io.read("cpu.npy").pixels, io.read("cuda.npy").pixels) < 2e-3

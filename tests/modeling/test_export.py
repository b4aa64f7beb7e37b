"""Compiling and exporting, held to the table in docs/torch.md. Each case takes seconds, so a sample runs by default."""

import re

import pytest
import torch
from covering import RUNS_ALL
from helpers import LAYERS, ROOT, close, needs_recent_torch, python
from torch import nn

import tvtorch
from tvtorch import TV
from tvtorch import operators as ops

X = torch.rand(2, 1, 12, 10)
ROWS = dict(re.findall(r"(?m)^\| (.+?) \|.*\|(.*)\|$", (ROOT / "docs/torch.md").read_text()))


class Restoring(nn.Module):
    def __init__(self, layer, operator=None):
        super().__init__()
        self.layer, self.operator = layer, operator

    def forward(self, x):
        return self.layer(x) if self.operator is None else self.layer(x, self.operator)


def build(name):
    if name == "blur":
        return Restoring(TV(0.01, iterations=2), ops.Blur(torch.rand(3, 2) / 3, "unknown"))
    if name == "Denoiser":
        return Restoring(tvtorch.Denoiser())
    layer = getattr(tvtorch, name)(iterations=2, **{"solver": "admm"} if name == "GeneralizedTV" else {})
    if hasattr(layer, "inner_iterations"):
        layer.inner_iterations = 1
    return Restoring(layer)


def excepted(row):
    return re.findall(r"`(\w+)`", ROWS[row])


def working(row, *sample, others=("blur",)):
    names = [*LAYERS, *others] if RUNS_ALL else sample
    return pytest.mark.parametrize("name", [name for name in names if name not in excepted(row)])


def for_any_size(module):
    sizes = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    # A copy, since an export that fails leaves its marks on the tensor.
    return torch.export.export(module, (X.clone(),), dynamic_shapes=(sizes,))


@pytest.mark.sample(2)
@needs_recent_torch
@working("`torch.compile(fullgraph=True)`", "blur", "ChanVese", "MeyerTV", "Restorer", "Ridge")
def test_a_layer_compiles_as_one_graph(name):
    # All cases share one forward, which torch compiles at most eight times.
    torch.compiler.reset()
    module = build(name)
    close(torch.compile(module, fullgraph=True, backend="eager")(X), module(X), 3e-4)


@pytest.mark.sample(1)
@needs_recent_torch
@working("export for any image size", "L0Smoothing", "DataConsistency", others=())
def test_one_program_serves_every_size(name):
    module, other = build(name), torch.rand(3, 1, 17, 14)
    close(for_any_size(module).module()(other), module(other), 3e-4)


@pytest.mark.parametrize("name", [*excepted("export for any image size"), "blur"])
@needs_recent_torch
def test_the_others_name_the_remedy(name):
    with pytest.raises((ValueError, RuntimeError), match="only the batch dynamic|use a layer"):
        for_any_size(build(name))


@pytest.mark.thorough
@needs_recent_torch
@working("ONNX", "TV")
def test_onnxruntime_gives_the_same_image(name):
    onnxruntime, module = pytest.importorskip("onnxruntime"), build(name)
    model = torch.onnx.export(module, (X,), dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    close(module(X), session.run(None, {"x": X.numpy()})[0], 3e-4)


@pytest.mark.thorough
@needs_recent_torch
def test_a_default_layer_exports_as_a_loop_that_runs_without_tvtorch(tmp_path):
    program = torch.export.export(TV(), (X,))
    assert len(program.graph.nodes) < 200
    torch.export.save(program, tmp_path / "program.pt2")
    torch.save((X, TV()(X)), tmp_path / "pair.pt")
    lines = [
        "import sys, torch",
        "x, expected = torch.load('pair.pt')",
        "found = torch.export.load('program.pt2').module()(x)",
        "print(bool((found - expected).abs().max() < 1e-5), 'tvtorch' in sys.modules)",
    ]
    assert python("-c", "; ".join(lines), cwd=tmp_path).split() == ["True", "False"]


@pytest.mark.thorough
@needs_recent_torch
@working("`torch.export`", "ChanVese")
def test_a_saved_program_loads(name, tmp_path):
    module = build(name)
    torch.export.save(torch.export.export(module, (X.clone(),)), tmp_path / "program.pt2")
    close(torch.export.load(tmp_path / "program.pt2").module()(X), module(X), 3e-4)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@working("`torch.export`", "TGV", "blur")
def test_a_trace_follows_its_input(name):
    module = build(name)
    close(torch.jit.trace(module, torch.rand_like(X), check_trace=False)(X), module(X), 3e-4)


def test_the_rows_that_the_contract_covers_except_no_layer():
    rows = ("`torch.func.vmap`", "second derivatives", "DDP", "FSDP (`fully_shard`)")
    assert {name for row in rows for name in excepted(row)} == {"Denoiser"}
    with pytest.raises(RuntimeError, match="use a layer"):
        torch.func.vmap(tvtorch.Denoiser())(X)


@needs_recent_torch
def test_an_export_for_any_size_may_follow_one_for_a_fixed_size():
    module, other = build("TV"), torch.rand(3, 1, 17, 14)
    torch.export.export(module, (X.clone(),))
    close(for_any_size(module).module()(other), module(other), 3e-4)

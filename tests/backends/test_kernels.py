"""The fused kernels against the torch path, and their life outside a single process."""

import shutil

import pytest
import torch
from helpers import ROOT, close, python, rand

import tvtorch
from tvtorch import TGV, TV, HessianTV, HybridTV, NonconvexHybridTV, NonlocalTV
from tvtorch.backends import ops
from tvtorch.backends.cpu import graph, primal_dual

CASES = {
    "tv": (TV, {}, (2, 2, 7, 39)),
    "coupled anisotropic": (TV, {"channels": "coupled", "norm": "anisotropic"}, (2, 2, 5, 20)),
    "volume": (TV, {"spatial_dims": 3}, (1, 1, 4, 5, 19)),
    "signal": (TV, {"spatial_dims": 1, "solver": "chambolle-pock"}, (2, 1, 41)),
    "hessian": (HessianTV, {}, (1, 1, 6, 27)),
    "hybrid": (HybridTV, {}, (1, 2, 9, 21)),
    "tgv": (TGV, {}, (2, 1, 6, 22)),
    "periodic": (HybridTV, {"boundary": "periodic"}, (1, 1, 5, 19)),
    "periodic volume": (TV, {"boundary": "periodic", "spatial_dims": 3}, (1, 1, 1, 4, 17)),
    "bounds": (TV, {"bounds": (0.3, 0.8)}, (2, 1, 6, 22)),
    "huber": (TV, {"fidelity": "huber", "channels": "coupled", "iterations": 3}, (1, 2, 6, 22)),
    "l1": (TV, {"fidelity": "l1", "iterations": 3}, (2, 1, 6, 22)),
    "admm": (TGV, {"solver": "admm", "fidelity": "poisson", "bounds": (0.2, None)}, (2, 1, 6, 22)),
    "dictionary": (tvtorch.DictionaryTV, {"tau": 0.1}, (2, 1, 6, 22)),
    "reweighted": (NonconvexHybridTV, {"inner_iterations": 2}, (2, 1, 6, 22)),
    "reweighted anisotropic": (
        tvtorch.NonconvexTV,
        {"inner_iterations": 2, "norm": "anisotropic"},
        (1, 1, 6, 22),
    ),
    "nonlocal": (
        NonlocalTV,
        {"patch_size": 3, "search_size": 5, "adjacent": True, "neighbors": 3, "h": 0.5},
        (2, 2, 17, 18),
    ),
    "nonlocal coupled": (NonlocalTV, {"channels": "coupled", "norm": "anisotropic", "h": 0.5}, (1, 2, 9, 8)),
}


def outputs_and_gradients(name, backend, dtype=torch.float64, second_order=False, shape=None, **options):
    kind, settings, usual_shape = CASES[name]
    shape = shape or usual_shape
    torch.manual_seed(1)
    layer = kind(**{"iterations": 11, "backend": backend, "learn": True} | settings | options).to(dtype)
    x, weight = (
        rand(*shape, dtype=dtype).requires_grad_(),
        (0.1 * rand(shape[0], 1, *shape[2:], dtype=dtype)).requires_grad_(),
    )
    inputs = [x, weight, *[p for key, p in layer.named_parameters() if key != "weight_shift"]]
    solution = layer.solve(x, weight=weight)
    residual = [] if solution.residual is None else [solution.residual]
    # Everything here claims a kernel, and must not quietly fall back.
    assert solution.backend == ("cpu" if backend == "auto" else "torch"), solution.fallback
    gradients = torch.autograd.grad(
        (solution.image * torch.randn_like(x)).square().sum(), inputs, create_graph=second_order
    )
    if second_order:
        gradients = torch.autograd.grad(sum(g.square().sum() for g in gradients), inputs)
    return solution.image, solution.iterations, *residual, *gradients


@pytest.mark.sample
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("options", [{}, {"second_order": True}, {"tol": 0.02, "iterations": 60}])
def test_values_and_derivatives_match_torch(name, options):
    torch.testing.assert_close(
        outputs_and_gradients(name, "auto", **options), outputs_and_gradients(name, "torch", **options)
    )


@pytest.mark.sample(2)
@pytest.mark.parametrize("name", ["tv", "tgv", "nonlocal"])
def test_single_precision_matches_torch(name):
    pair = [outputs_and_gradients(name, backend, torch.float32) for backend in ("auto", "torch")]
    torch.testing.assert_close(*pair, atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("name", ["tv", "hybrid"])
def test_the_fused_implicit_gradient_matches_torch(name):
    torch.testing.assert_close(
        *[outputs_and_gradients(name, backend, grad="implicit") for backend in ("auto", "torch")]
    )


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("tv", (1, 1, 370, 361)),
        ("tgv", (1, 1, 370, 361)),
        ("volume", (1, 1, 40, 60, 57)),
        ("tv", (5, 1, 130, 130)),
        ("nonlocal", (1, 1, 100, 90)),
    ],
)
def test_threads_and_checkpoints_change_no_bit(name, shape, two_threads, monkeypatch):
    shared = outputs_and_gradients(name, "auto", shape=shape, iterations=30)
    torch.set_num_threads(1)
    monkeypatch.setattr(primal_dual, "_TAPE_BYTES", 0)
    monkeypatch.setattr(graph, "_TAPE_BYTES", 0)
    alone = outputs_and_gradients(name, "auto", shape=shape, iterations=30)
    assert torch.equal(shared[0], alone[0])
    torch.testing.assert_close(shared, alone, atol=1e-11, rtol=1e-11)


def test_a_state_moves_between_backends():
    x = rand(1, 2, 6, 7)
    for kind in (TV, TGV, NonlocalTV):
        for first, second in (("auto", "torch"), ("torch", "auto")):
            state = kind(iterations=4, backend=first).solve(x).state
            close(kind(iterations=5, backend=second).solve(x, state=state).image, kind(iterations=9)(x))


class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        if op.namespace == "tvtorch":
            self.calls[op] = arguments
        return op(*arguments, **(keywords or {}))


@pytest.mark.thorough
def test_every_op_passes_opcheck():
    with Recorder() as recorder:
        x = rand(2, 1, 6, 7).requires_grad_()
        for layer in (TV(iterations=3), NonlocalTV(iterations=3), TV(spatial_dims=1)):
            layer(x if layer.spatial_dims == 2 else x[0])
        for name, options in (("tv", {"tol": 0.1}), ("nonlocal", {})):
            outputs_and_gradients(name, "auto", **options)
    assert len(recorder.calls) == 9
    # The checked graph kernel reads its depths on the host in backward, so it is never compiled.
    differentiable = (
        ops.primal_dual,
        ops.primal_dual_checked,
        ops.nearest_patches,
        ops.graph_fista,
        ops.signal_tv,
    )
    for op, arguments in recorder.calls.items():
        fresh = [
            a.detach().requires_grad_(a.requires_grad and op in differentiable) if torch.is_tensor(a) else a
            for a in arguments
        ]
        assert set(torch.library.opcheck(op, tuple(fresh)).values()) == {"SUCCESS"}


def test_kernels_survive_a_forked_loader_worker(two_threads):
    x, layer = rand(1, 1, 400, 400), tvtorch.TV(iterations=5)
    expected = layer(x)
    loader = torch.utils.data.DataLoader(
        [x],
        num_workers=1,
        collate_fn=lambda batch: layer(batch[0]),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(next(iter(loader)), expected)


SCRIPT = """
import resource, signal, sys, torch, tvtorch
if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))
from tvtorch.backends.cpu import native
kernels, compile_ = [], native.compiled_for_c
native.compiled_for_c = lambda *arguments: kernels.append(compile_(*arguments)) or kernels[-1]
u = tvtorch.TV(0.25, spatial_dims=1, iterations=99)(torch.tensor([0.0, 1.0]))
print(u.round(decimals=3).tolist(), kernels[0].cache_hits)
"""


@pytest.mark.thorough
def test_machine_code_is_cached_and_a_damaged_cache_or_a_full_disk_costs_only_a_compilation(tmp_path):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [python("-c", SCRIPT, env=environment).strip() for _ in range(2)]
    assert runs == ["[0.25, 0.75] 0", "[0.25, 0.75] 1"]
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert python("-B", "-c", SCRIPT, "full", env=environment).strip() == "[0.25, 0.75] 0"


@pytest.mark.thorough
def test_an_edit_anywhere_in_the_package_compiles_again(tmp_path):
    shutil.copytree(ROOT / "tvtorch", tmp_path / "tvtorch", ignore=shutil.ignore_patterns("__pycache__"))
    python("-c", SCRIPT, cwd=tmp_path)
    with (tmp_path / "tvtorch/operators/stencil.py").open("a") as file:
        file.write("# an edit\n")
    assert python("-c", SCRIPT, cwd=tmp_path).strip() == "[0.25, 0.75] 0"


@pytest.mark.thorough
def test_kernels_run_where_nothing_is_writable(tmp_path):
    shutil.copytree(ROOT / "tvtorch", tmp_path / "tvtorch", ignore=shutil.ignore_patterns("__pycache__"))
    # Files in the way of the cache folders stop root too, which permissions would not.
    (blocker := tmp_path / "tvtorch/backends/cpu/__pycache__").touch()
    environment = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocker))
    assert python("-c", SCRIPT, cwd=tmp_path, env=environment).strip() == "[0.25, 0.75] 0"

"""The GPU kernels, checked without a GPU: by Triton's interpreter, and by compiling them for four architectures."""

import pytest
import torch
from benchmarks import gpu
from helpers import ROOT, python, rand
from torch._subclasses.fake_tensor import FakeTensorMode

from tvtorch import TV
from tvtorch.backends.triton import trial

pytest.importorskip("triton", "3.3")


def test_the_kernels_in_a_process_of_their_own():
    interpreted = {} if torch.cuda.is_available() else {"TRITON_INTERPRET": "1"}
    assert " passed" in python("-m", "pytest", "-q", "-x", "tests/backends/triton_cases.py", cwd=ROOT, env=interpreted)


@pytest.mark.parametrize("target", gpu.TARGETS)
def test_kernels_compile_without_spilling(target):
    # Every model is compiled for every target by `scripts/benchmark.py --only gpu`.
    for name in ("TV", gpu.SAMPLED[target]):
        for variant in gpu.variants_of(name):
            usage = gpu.resources(variant, target)
            assert usage.spilled == 0 and usage.registers * variant.layout.threads <= 1 << 17, (name, variant.mode)


def test_a_huge_plane_gets_wide_offsets():
    variant = gpu.variants_of("TV, 3-D")[0]
    narrow, wide = (gpu.compiled(variant._replace(is_huge=is_huge), "sm_80").asm["ttir"] for is_huge in (False, True))
    assert "xi32>" in narrow.partition("tt.addptr")[2]
    assert all("xi32>" not in line for line in wide.splitlines() if "tt.addptr" in line)


def test_auto_takes_triton_on_a_gpu_only_if_it_is_installed(monkeypatch):
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        x = torch.empty(1, 1, 8, 8, device="cuda")
        assert TV().solve(x).backend == "triton"
        monkeypatch.setattr(trial, "is_installed", lambda: False)
        assert "triton" in TV(iterations=1).solve(x).fallback


def test_asking_for_triton_where_it_cannot_run_names_the_remedy():
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        TV(backend="triton")(rand(4, 4))

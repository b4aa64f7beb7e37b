import gc
import os

import covering
import pytest
import torch
from hypothesis import settings

import tvtorch

os.environ.setdefault("MPLBACKEND", "agg")
# Tests run side by side, so the processes that they start get one thread too.
os.environ["OMP_NUM_THREADS"] = "1"
# cuBLAS needs this to give the same bits each time.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)

# Files whose tests compile kernels, start processes, or solve to many digits.
SLOW_FILES = (
    "triton export docs habits devices gradients modeling decomposition data_terms kernels out_of_core learning "
    "accuracy inverse real_noise denoiser newton nonconvex texture noise semi_blind reweighted_filter_bank "
    "energy nonlinear ridge experiments "
    "open_depth segmentation damage cli_damage restorer corners series self_supervised blind prox_splitting"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    left_out = covering.left_out(items)
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]
    slow = {f"test_{name}" for name in SLOW_FILES.split()}
    for item in items:
        if item.path.stem in slow:
            item.add_marker(pytest.mark.slow)
    # The longest test goes first, so that no worker is left to finish it alone.
    items.sort(key=lambda item: item.path.stem not in ("test_triton", "test_second_device"))


def pytest_collection_finish():
    # The libraries hold millions of objects, which each full collection would walk again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def seeded():
    # Without a GPU, `torch.manual_seed` formats a stack trace for each kind of device, which is slow.
    (torch if torch.cuda.is_available() else torch.default_generator).manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def names():
    """What the examples in docstrings may use without importing it."""
    return {"torch": torch, **{name: getattr(tvtorch, name) for name in tvtorch.__all__}}


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

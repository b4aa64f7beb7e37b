"""Other libraries' operators, and inputs that look like something else."""

import numpy as np
import pytest
import torch
from helpers import close, noisy, photo, rand
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

from tvtorch import TV, DataConsistency, Restorer
from tvtorch import operators as ops


def test_a_sparse_matrix_stays_sparse_when_it_is_moved():
    operator = ops.Matrix(sparse.eye(1 << 20, dtype=np.uint16), (1024, 1024)).double()
    x = rand(1024, 1024)
    close(operator(x), x.flatten())
    assert operator.matrix.untyped_storage().nbytes() <= 8


@pytest.mark.parametrize("dtype", [np.float64, None])
def test_a_linear_operator_gets_vectors(dtype):
    def smooth(v):
        return ndimage.gaussian_filter1d(v, 2.0)

    lazy = LinearOperator((20, 20), smooth, smooth, dtype=np.float64)
    lazy.dtype = dtype
    x = rand(2, 1, 20)
    close(ops.Matrix(lazy, (20,))(x), torch.tensor(smooth(x.numpy())))


def test_a_pylops_operator_brings_its_shapes():
    pylops = pytest.importorskip("pylops")
    rows = [0, 2, 3, 6]
    theirs, x = pylops.Restriction((7, 9), rows, axis=0), rand(2, 1, 7, 9)
    known = torch.zeros(7, 1).index_fill(0, torch.tensor(rows), 1)
    close(TV(0.05, iterations=600)(x[:, :, rows], theirs), TV(0.05, iterations=600)(x, ops.Mask(known)), 0.02)


def test_a_module_whose_maps_return_tuples():
    class Fourier(torch.nn.Module):
        def forward(self, x):
            return (torch.fft.fft2(x, norm="ortho"),)

        def adjoint(self, y):
            return (torch.fft.ifft2(y, norm="ortho"),)

    x = rand(2, 1, 6, 6) + 0j
    close(DataConsistency(1.0)(Fourier()(x)[0], Fourier()), x / 2)


def test_deepinvs_inpainting_is_a_mask():
    deepinv = pytest.importorskip("deepinv")
    known, x = (rand(1, 1, 12, 12) > 0.6).float(), rand(1, 1, 12, 12, dtype=torch.float32)
    physics = deepinv.physics.Inpainting((1, 12, 12), known)
    assert torch.equal(TV(iterations=9)(x * known, physics), TV(iterations=9)(x, ops.Mask(known)))


@pytest.mark.sample(1)
@pytest.mark.parametrize("shape", [(8, 8), (1, 8, 8)])
def test_the_restorer_guesses_the_noise_under_a_matrix(shape):
    operator = ops.Matrix(torch.randn(40, 64) / 8, shape)
    restored = Restorer(iterations=1)(operator(rand(2, 1, 8, 8, dtype=torch.float32)), operator)
    assert restored.shape == (2, 1, 8, 8) and restored.isfinite().all()


def test_what_could_be_misread_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="coils=False or coils=True"):
        TV()(rand(1, 3, 6, 6), ops.Multiply(rand(1, 3, 6, 6)))
    with pytest.raises(ValueError, match="view_as_complex"):
        TV()(rand(6, 8, 2), ops.FourierSampling(rand(1, 8, 1) > 0.5))


@pytest.mark.parametrize("name", ["guide", "kernel", "factor"])
def test_nan_beside_the_data_is_named(name):
    bad = rand(5, 5)
    bad[1, 1] = torch.nan
    given = {"guide": lambda: {"guide": bad}, "kernel": lambda: {"operator": ops.Blur(bad)}}.get(
        name, lambda: {"operator": ops.Multiply(bad)}
    )
    with pytest.warns(UserWarning, match=f"{name}.* has 1 NaN"):
        TV(iterations=2)(rand(5, 5), **given())


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 4)])
def test_each_sample_may_have_its_own_matrix(shape):
    matrices, x = torch.randn(2, 7, np.prod(shape), dtype=torch.float64), rand(2, 2, 3, 4)
    operator, layer = ops.Matrix(matrices, shape), TV(iterations=5)
    apart = [layer(ops.Matrix(m, shape)(u[None]), ops.Matrix(m, shape)) for m, u in zip(matrices, x, strict=True)]
    close(layer(operator(x), operator), torch.cat(apart), 1e-8)


KERNEL = ops.gaussian_kernel(1.2).float()
WITH_GAIN = {
    "kernel": lambda gain: ops.Blur(gain * KERNEL),
    "factor": lambda gain: gain * ops.Blur(KERNEL),
    "function": lambda gain: ops.FunctionOperator(lambda x: gain * ops.Blur(KERNEL)(x)),
}


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", WITH_GAIN)
def test_the_gain_of_an_operator_does_not_matter(name):
    y = noisy(ops.Blur(KERNEL)(photo(size=24).float()), 0.01)

    def restored(g):
        operator = WITH_GAIN[name](g)
        return torch.cat(
            [TV(0.002 * g**2, iterations=60)(g * y, operator), Restorer()(g * y, operator, sigma=0.01 * g)]
        )

    expected = restored(1.0)
    for gain in (1e-6, 1e6):
        close(restored(gain), expected, 5e-3)


def test_an_offset_does_not_matter_under_a_kernel_with_negative_lobes():
    line = torch.sinc(torch.arange(-5, 6) / 2) * torch.sinc(torch.arange(-5, 6) / 6)
    blur = ops.Blur(line[:, None] * line / line.sum() ** 2)
    y = noisy(blur(photo(size=24)), 0.01).double()
    close(Restorer()(y + 100, blur, sigma=0.01) - 100, Restorer()(y, blur, sigma=0.01), 5e-3)


def test_pylops_may_have_a_channel_axis():
    pylops = pytest.importorskip("pylops")
    gain, y = 0.5 + rand(3, 5, 6), rand(2, 3, 5, 6)
    found = TV(0.05, tol=1e-6)(y, pylops.Diagonal(gain.numpy()))
    close(found, TV(0.05, tol=1e-6)(y, ops.Mask(gain)), 1e-4)


def test_a_strict_load_names_an_operators_missing_parameter():
    blur = ops.Blur(torch.nn.Parameter(rand(3, 3)))
    state = (holder := torch.nn.Sequential(blur)).state_dict()
    del state["0.kernel"]
    for module, given in ((blur, {}), (holder, state)):
        with pytest.raises(RuntimeError, match="Missing key.*kernel"):
            module.load_state_dict(given)

import numpy as np
import pytest
import pywt
import reference
import torch
from helpers import close, matrix_of, rand
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal

from tvtorch import operators as ops
from tvtorch.operators.spectral import Basis

sizes = st.integers(1, 9)
CATALOGUE = {
    "gradient": lambda h, w: ops.Gradient(spacing=(2, 0.5)),
    "periodic gradient": lambda h, w: ops.Gradient(boundary="periodic"),
    "hessian": lambda h, w: ops.Hessian(),
    "periodic hessian": lambda h, w: ops.Hessian(boundary="periodic"),
    "blur": lambda h, w: ops.Blur(rand(4, 3) - 0.2),
    "periodic blur": lambda h, w: ops.Blur(rand(5, 2), "periodic"),
    "valid blur": lambda h, w: ops.Blur(rand(min(h, 2), min(w, 3)), "valid"),
    "masked blur": lambda h, w: ops.Mask(rand(h, w)) @ ops.Blur(rand(3, 3)),
    "fourier": lambda h, w: ops.FourierSampling(rand(h, w) > 0.4, real=True),
    "matrix": lambda h, w: ops.Matrix(rand(5, h * w) - 0.5, (h, w)),
    "function": lambda h, w: ops.FunctionOperator(lambda x: x.cumsum(-1)),
    "packets": lambda h, w: ops.WaveletPackets("db3", 2),
    "wavelets": lambda h, w: ops.Wavelets("db2", 2),
    "bank": lambda h, w: ops.FilterBank(rand(3, 3, 1) - 0.5),
    "union": lambda h, w: ops.Stack(ops.WaveletPackets("haar", 1), ops.Wavelets("db2", 2)),
}


def real_matrix(function, shape):
    matrix = matrix_of(function, shape)
    return np.vstack([matrix.real, matrix.imag])


@pytest.mark.parametrize("name", CATALOGUE)
@given(h=sizes, w=sizes)
def test_adjoint_and_bounds_hold(name, h, w):
    torch.manual_seed(0)
    operator, x = CATALOGUE[name](h, w), rand(1, 1, h, w)
    assert ops.check_adjoint(operator, x) < 1e-12
    matrix = real_matrix(operator, (h, w))
    assert np.linalg.norm(matrix, 2) ** 2 <= float(operator.squared_norm(x)) * (1 + 1e-9)
    for boundary in ("reflect", "periodic"):
        basis = Basis(boundary, x, 2)
        bound = matrix_of(lambda u, basis=basis: basis.filter(u, operator.gram_bound(x, basis)), (h, w))
        assert np.linalg.eigvalsh(bound - matrix.T @ matrix).min() > -1e-6


@pytest.mark.parametrize("shape", [(6,), (4, 5), (3, 4, 2)])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_differences_match_their_definitions(shape, boundary):
    periodic = boundary == "periodic"
    expected = np.vstack([d.toarray() for d in reference.gradient(shape, periodic)])
    np.testing.assert_allclose(matrix_of(ops.Gradient(len(shape), boundary), shape), expected)
    hessian, laplacian = matrix_of(ops.Hessian(len(shape), boundary), shape), expected.T @ expected
    np.testing.assert_allclose(hessian.T @ hessian, laplacian @ laplacian, atol=1e-12)


@pytest.mark.parametrize("length", [1, 2, 7, 401, 402])
def test_both_dct_paths_match_scipy(length):
    x = rand(2, length, 3)
    expected = fft.dctn(x.numpy(), axes=(1, 2), norm="ortho")
    for transform, inverse in ((ops.dct, ops.idct), (torch.func.vmap(ops.dct), torch.func.vmap(ops.idct))):
        close(transform(x), expected)
        close(inverse(torch.tensor(expected)), x)


@pytest.mark.parametrize("length", [4, 50])
def test_the_dct_is_twice_differentiable(length):
    assert torch.autograd.gradgradcheck(lambda x: ops.dct(x) ** 3, rand(3, length).requires_grad_())


@pytest.mark.parametrize("size", [(3, 3), (4, 4), (2, 5), (11, 1)])
def test_blur_is_true_convolution(size):
    x, kernel = rand(12, 9), rand(*size)
    close(ops.Blur(kernel)(x), ndimage.convolve(x.numpy(), kernel.numpy(), mode="reflect"))
    close(ops.Blur(kernel, "periodic")(x), ndimage.convolve(x.numpy(), kernel.numpy(), mode="wrap"))
    close(ops.Blur(kernel, "valid")(x), signal.convolve2d(x.numpy(), kernel.numpy(), "valid"))


def test_an_impulse_returns_the_kernel_about_its_centre():
    x, kernel = torch.zeros(9, 9, dtype=torch.float64), rand(4, 4)
    x[4, 4] = 1
    for boundary in ("reflect", "periodic"):
        close(ops.Blur(kernel, boundary)(x)[2:6, 2:6], kernel)


def test_kernels_per_sample_channel_and_in_other_dimensions():
    x, kernels = rand(2, 3, 6, 7), rand(2, 3, 3, 2)
    close(ops.Blur(kernels)(x)[1, 2], ops.Blur(kernels[1, 2])(x[1, 2]))
    close(ops.Blur(kernels[0])(x)[1, 2], ops.Blur(kernels[0, 2])(x[1, 2]))
    volume, cube = rand(1, 1, 4, 5, 6), rand(3, 2, 3)
    close(ops.Blur(cube)(volume)[0, 0], ndimage.convolve(volume[0, 0].numpy(), cube.numpy()))


def test_downsampling_and_fourier_sampling_match_numpy():
    x = rand(1, 1, 6, 9)
    close(ops.Downsample(3)(x)[0, 0], x.reshape(2, 3, 3, 3).mean((1, 3)))
    close(ops.Downsample(3, average=False)(x), x[..., ::3, ::3])
    assert all(ops.check_adjoint(ops.Downsample(3, average), x) < 1e-12 for average in (True, False))
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x.numpy(), (2, 3)), norm="ortho"), (2, 3))
    close(ops.FourierSampling(torch.ones(6, 9))(x), spectrum)


def test_blur_kernels_match_closed_forms_and_are_differentiable():
    line = np.exp(-(np.arange(-2, 3) ** 2) / 8)
    close(ops.gaussian_kernel(2.0, 5), np.outer(line, line) / line.sum() ** 2, 1e-7)
    close(ops.box_kernel(3), torch.full((3, 3), 1 / 9), 1e-7)
    close(ops.disc_kernel(4.0).max(), 1 / (16 * np.pi), 1e-4)
    close(ops.motion_kernel(5, 90)[:, 2], [0.2] * 5, 1e-6)
    assert ops.motion_kernel(7, 45)[1, 5] > 0 == ops.motion_kernel(7, 45)[1, 1]
    width, angle = torch.tensor([1.7, 2.3], dtype=torch.float64, requires_grad=True), rand(2).requires_grad_()
    for kernel in (ops.gaussian_kernel, ops.box_kernel, ops.disc_kernel):
        assert torch.autograd.gradcheck(lambda w, kernel=kernel: kernel(w, 7), width)
    assert torch.autograd.gradcheck(lambda w, a: ops.motion_kernel(2 * w, 80 * a, 7), (width, angle))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym8", "coif2"])
def test_wavelets_match_pywavelets(wavelet):
    x = rand(16, 24)
    tree = pywt.WaveletPacket2D(x.numpy(), wavelet, "periodization", maxlevel=2)
    letters = {(0, 0): "a", (1, 0): "h", (0, 1): "v", (1, 1): "d"}
    bands = [[tree[letters[i // 2, j // 2] + letters[i % 2, j % 2]].data for j in range(4)] for i in range(4)]
    packets = ops.WaveletPackets(wavelet, 2)
    close(packets(x), np.block(bands))
    close(packets.prepared_for(x)(x), np.block(bands))
    close(
        ops.Wavelets(wavelet, 2)(x),
        pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), wavelet, "periodization", 2))[0],
    )


@given(h=st.integers(1, 40), w=st.integers(1, 40))
def test_wavelets_are_orthonormal_at_any_size(h, w):
    x = rand(h, w)
    for transform in (ops.WaveletPackets(), ops.Wavelets()):
        close(transform.adjoint(transform(x)), x)
        close(transform(transform.adjoint(x)), x)


def test_a_wrong_adjoint_is_caught():
    with pytest.raises(ValueError, match="disagree"):
        ops.check_adjoint(ops.FunctionOperator(lambda x: x.roll(1, -1), adjoint=lambda y: y), rand(1, 1, 8, 8))


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (ops.Mask(torch.ones(4, 4)), r"\(4, 4\)"),
        (ops.Blur(torch.ones(3, 3, 3)), r"\(3, 3, 3\)"),
        (ops.Matrix(torch.ones(3, 4), (2, 2)), r"\(3, 4\)"),
    ],
)
def test_mismatches_name_both_shapes(operator, shape):
    with pytest.raises(ValueError, match=shape + r".*\(1, 2, 5, 6\)"):
        operator(rand(1, 2, 5, 6))


def test_the_dct_keeps_its_precision_under_autocast():
    x = rand(6, 7, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        close(ops.dct(x), fft.dctn(x.numpy(), norm="ortho"), 1e-5)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "valid"])
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [((91, 92), ops.gaussian_kernel(1.0).double()), ((9001,), rand(6)), ((19, 20, 23), rand(3, 2, 4))],
)
def test_large_images_are_convolved_directly_to_the_same_result(boundary, shape, kernel):
    x, operator = rand(2, 1, *shape).requires_grad_(), ops.Blur(kernel, boundary)
    # A kernel with a gradient takes the FFT.
    results = [blur(x) for blur in (operator, ops.Blur(kernel.clone().requires_grad_(), boundary))]
    close(*results)
    close(*[torch.autograd.grad(result.sin().sum(), x)[0] for result in results])
    assert ops.check_adjoint(operator, x.detach()) < 1e-12


@pytest.mark.parametrize("shape", [(6, 7), (300, 270)])
def test_the_gradient_of_the_cosine_transform_is_its_inverse(shape):
    x, weights = rand(*shape).requires_grad_(), rand(*shape)
    (ops.dct(x) * weights).sum().backward()
    close(x.grad, torch.from_numpy(fft.idctn(weights.numpy(), norm="ortho")))

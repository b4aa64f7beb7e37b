import pytest
import torch
from helpers import close, rand
from hypothesis import given
from hypothesis import strategies as st
from skimage import metrics as skimage_metrics

from tvtorch import metrics, potentials
from tvtorch.prox import project, safe_norm, shrink
from tvtorch.prox.low_rank import clip_singular_values
from tvtorch.prox.nonconvex import power_shrink


def threshold_singular_values(matrix, threshold, exponent=1.0):
    return matrix - clip_singular_values(matrix, threshold, exponent)


@given(t=st.floats(-3, 3), price=st.floats(0, 2), alpha=st.sampled_from([0.5, 2 / 3, 1.0]))
def test_shrinkage_minimises_its_definition(t, price, alpha):
    x, weight = torch.tensor([t], dtype=torch.float64), torch.tensor(price, dtype=torch.float64)
    found = shrink(x, weight) if alpha == 1 else power_shrink(x, weight, alpha)
    candidates = torch.cat([found, torch.linspace(-3, 3, 6001, dtype=torch.float64).round(decimals=6)])
    values = (candidates - t) ** 2 / 2 + price * candidates.abs() ** alpha
    assert values[0] <= values.min() + 1e-9


def test_norm_and_projection_are_exact_and_safe_at_zero():
    x = torch.tensor([[3.0, 4.0], [0.0, 0.0], [0.3, 0.4]], requires_grad=True)
    close(safe_norm(x, 1).flatten(), [5, 0, 0.5], 1e-6)
    close(project(x, 1.0, 1), [[0.6, 0.8], [0, 0], [0.3, 0.4]], 1e-6)
    radius = torch.zeros((), requires_grad=True)
    gradients = torch.autograd.grad(safe_norm(x, 1).sum() + project(x, radius, 1).sum(), [x, radius])
    close(gradients[0], [[0.6, 0.8], [0, 0], [0.6, 0.8]], 1e-6)
    close(gradients[1], 2.8, 1e-6)


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_thresholding_matches_the_svd(shape):
    matrix = rand(*shape)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    close(threshold_singular_values(matrix, torch.tensor(0.5)), left * (values - 0.5).clamp(min=0) @ right)


@pytest.mark.parametrize(
    "matrix", [torch.zeros(4, 6), torch.ones(4, 6), 2 * torch.eye(4), torch.arange(24.0).reshape(4, 6).sin()]
)
@pytest.mark.parametrize("exponent", [1.0, 0.5])
def test_thresholding_is_differentiable_at_repeated_singular_values(matrix, exponent):
    inputs = matrix.double().requires_grad_(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda m, t: threshold_singular_values(m, t, exponent), inputs)


@pytest.mark.parametrize(
    ("potential", "formula"),
    [
        (potentials.Power(1.3), lambda s: s**1.3),
        (potentials.Huber(0.4), lambda s: torch.where(s < 0.4, s * s, 0.8 * s - 0.16)),
        (potentials.Hypersurface(3), lambda s: 2 * (1 + 3 * s * s).sqrt() - 2),
        (potentials.HebertLeahy(3), lambda s: (1 + 3 * s * s).log()),
        (potentials.GemanMcClure(3), lambda s: 3 * s * s / (1 + 3 * s * s)),
    ],
)
def test_potentials_and_their_derivatives_match_autograd(potential, formula):
    s, given = rand(20) + 0.01, potentials.as_potential(formula)
    values = [potential.value_of(name, s) for name in potential.declared]
    close(potential(s), formula(s))
    close(potential.slope_at(s, *values), given.slope_at(s))
    close(potential.curvature_at(s, *values), given.curvature_at(s))


def test_metrics_match_scikit_image_per_sample():
    clean = rand(2, 1, 20, 24)
    image = clean + 0.1 * torch.randn_like(clean)
    pairs = [(a[0].numpy(), b[0].numpy()) for a, b in zip(clean, image, strict=True)]
    close(
        metrics.psnr(image, clean),
        [skimage_metrics.peak_signal_noise_ratio(*pair, data_range=1) for pair in pairs],
    )
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    close(
        metrics.ssim(image, clean),
        [skimage_metrics.structural_similarity(*pair, **options) for pair in pairs],
        1e-6,
    )
    close(metrics.snr(torch.tensor([[0.1, 1.9]]), torch.tensor([[0.0, 2.0]])), [20.0], 1e-4)

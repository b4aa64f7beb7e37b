import numpy as np
import pytest
import torch
from helpers import close, matrix_of, needs_recent_torch, noisy, photo, rand
from scipy import ndimage
from training.optimiser import MuonWithAdam

from tvtorch import TV, ReweightedFilterBank
from tvtorch.learning import fit
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, Mask
from tvtorch.operators.block_filters import BlockFilters, in_blocks


def filter_matrices(filters, shape):
    """One dense matrix per filter, from SciPy's correlation with a mirrored border."""
    pixels = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return [ndimage.correlate(pixels, h[None], mode="reflect").reshape(len(pixels), -1).T for h in filters.numpy()]


@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (1, 2)])
def test_block_filters_match_scipy_and_their_adjoint(shape):
    filters, x = rand(3, 5, 5), rand(1, 1, *shape)
    bank, inside = BlockFilters(filters, shape), in_blocks(torch.ones(1, 3, *shape))
    expected = np.stack([matrix @ x.flatten().numpy() for matrix in filter_matrices(filters, shape)])
    close(bank(x) * inside, in_blocks(torch.tensor(expected).reshape(1, 3, *shape)))
    y = torch.rand_like(bank(x))
    close((bank(x) * y).sum(), (x * bank.adjoint(y)).sum())


@pytest.mark.parametrize(
    "operator", [None, Mask(torch.arange(8) % 3 > 0), Blur(torch.ones(3, 2) / 6, "reflect")], ids=repr
)
def test_constant_predictions_give_the_dense_least_squares_solution(operator):
    shape, filters, f, weight = (7, 8), rand(2, 3, 3), rand(1, 1, 7, 8), 1 + rand(1, 1, 7, 8)
    layer = ReweightedFilterBank(weight, filters=filters, inner_iterations=80)
    # The factors are (1 + 4/4)⁴ for the first filter, and the reciprocal for the second.
    layer.network.last.bias.copy_(torch.tensor([4.0, -4.0]).repeat_interleave(4))
    filters = filters - filters.mean((1, 2), keepdim=True)
    matrices = filter_matrices(filters / filters.norm(dim=(1, 2), keepdim=True), shape)
    maps = [0.15 * factor * weight.flatten().numpy() for factor in (16, 1 / 16)]
    prior = sum(h.T @ (w[:, None] * h) for h, w in zip(matrices, maps, strict=True))
    a = np.eye(56) if operator is None else matrix_of(operator, shape)
    data = f if operator is None else operator(f)
    expected = np.linalg.solve(a.T @ a + prior, a.T @ data.flatten().numpy())
    u = layer(data, operator)
    close(u.flatten(), expected, 1e-7)
    energy = (expected @ prior @ expected + np.square(a @ expected - data.flatten().numpy()).sum()) / 2
    close(layer.energy(u, data, operator), [energy], 1e-7)


@pytest.mark.thorough
@needs_recent_torch
def test_a_short_training_beats_tv_on_other_pixels_at_any_scale():
    crops = torch.cat([photo(top=top, left=left, size=24) for top in range(60, 330, 30) for left in (150, 210, 270)])
    layer = ReweightedFilterBank(learn=["filters", "network"])
    fit(layer, crops, lambda x: noisy(x, 0.1), steps=120, optimizer=MuonWithAdam(layer, 0.004), progress=False)
    clean = photo(top=100, left=175, size=32)
    f = noisy(clean, 0.1)
    assert psnr(layer(f), clean) > max(psnr(TV(weight)(f), clean) for weight in (0.05, 0.07, 0.09))
    close(layer(50 * f.double() + 7, sigma=5.0), 50 * layer(f.double()) + 7, 1e-6)


def test_the_network_learns_only_when_asked():
    assert [name for name, _ in ReweightedFilterBank(learn="weight").named_parameters()] == ["weight_shift"]
    assert 150_000 < sum(p.numel() for p in ReweightedFilterBank(learn=True).parameters()) <= 200_000
    with pytest.raises(ValueError, match="square"):
        ReweightedFilterBank(filters=rand(2, 3, 5))

"""Training from measurements alone, against training with the truth."""

import pytest
import torch
from helpers import photo

from tvtorch import TV
from tvtorch.learning import fit
from tvtorch.learning.self_supervised import Measurements
from tvtorch.metrics import psnr
from tvtorch.operators import FourierSampling, Mask

CLEAN = torch.cat([photo(top=top, left=left, size=24) for top in (100, 140, 180) for left in (190, 230)])
SIGMA = 0.05


def measured(kind):
    """Each sample has a mask of its own."""
    known = torch.rand(CLEAN.shape) > 0.4
    if kind == "fourier":
        known[..., 10:15, 10:15] = True
    operator = Mask(known) if kind == "holes" else FourierSampling(known, real=True)
    exact = operator(CLEAN)
    return exact + known * SIGMA * torch.randn_like(exact), operator


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["holes", "fourier"])
def test_most_of_the_supervised_gain_is_had_without_the_truth(kind):
    y, operator = measured(kind)

    def trained(data, **options):
        layer = TV(0.2, learn=True, iterations=10)
        fit(layer, data, arguments={"operator": operator}, steps=25, lr=0.25, batch_size=4, progress=False, **options)
        return psnr(layer(y, operator), CLEAN).mean()

    before, supervised = psnr(TV(0.2, iterations=10)(y, operator), CLEAN).mean(), trained((y, CLEAN))
    assert supervised > before + 2
    for loss in ("splitting", "equivariant"):
        assert trained(y, loss=loss, sigma=None if loss == "splitting" else SIGMA) - before > 0.7 * (
            supervised - before
        ), loss


class Spy(TV):
    def forward(self, f, operator=None, **parameters):
        self.seen.append((f, operator.known))
        return super().forward(f, operator, **parameters)


@pytest.mark.parametrize("form", ["arguments", "tuple", "items", "batches"])
def test_each_sample_meets_its_own_operator_and_not_what_is_held_out(form):
    y, operator = measured("holes")
    items = [(sample, Mask(known)) for sample, known in zip(y, operator.known, strict=True)]
    data = {
        "arguments": y,
        "tuple": (y, operator),
        "items": torch.utils.data.Subset(items, range(6)),
        "batches": [{"input": y[i : i + 2], "operator": Mask(operator.known[i : i + 2])} for i in (0, 2, 4)],
    }[form]
    layer = Spy(learn=True, iterations=1)
    layer.seen = []
    arguments = {"operator": operator} if form == "arguments" else None
    fit(layer, data, loss="splitting", arguments=arguments, steps=3, batch_size=2, progress=False)
    assert sum(len(f) for f, _ in layer.seen) == 6
    assert all(torch.equal(f != 0, known != 0) and 0.4 < known.float().mean() < 0.57 for f, known in layer.seen)


@pytest.mark.parametrize("centered", [False, True])
def test_splitting_hides_a_real_image_s_opposite_frequencies_too(centered):
    operator, seen = FourierSampling(torch.ones(8, 9, dtype=torch.bool), centered=centered, real=True), []

    def model(data, operator):
        seen.append(data)
        return torch.zeros(data.shape)

    Measurements(model, operator(torch.randn(4, 1, 8, 9)), {"operator": operator}, 2).splitting()
    given = torch.fft.ifftshift(seen[0], (-2, -1)) if centered else seen[0]
    # Only a spectrum with both of each pair is that of a real image.
    assert (given == 0).any() and torch.fft.ifft2(given).imag.abs().max() < 1e-6

"""The data terms' torch path, against a search on each entry. Most layers hand these steps to kernels instead."""

import pytest
import torch
from helpers import close, rand

from tvtorch.prox.misfits import Bounded, Box, Counts, Squares

WEIGHT, STEP = torch.tensor(1.7), torch.tensor(0.4)
CENTRE, THRESHOLD, BACKGROUND = torch.tensor(1.2), torch.tensor(0.3), torch.tensor(0.5)
LOW, HIGH = torch.tensor(0.9), torch.tensor(1.4)
VALUES = torch.arange(-20, 20, 1e-3, dtype=torch.float64)
SQUARE = WEIGHT * (VALUES - CENTRE) ** 2 / 2
RATES = (VALUES + BACKGROUND).clamp(min=0)
MISFITS = {
    "squares": (Squares(CENTRE, WEIGHT), SQUARE),
    "huber": (
        Squares(CENTRE, WEIGHT, THRESHOLD),
        WEIGHT * torch.nn.functional.huber_loss(VALUES, CENTRE.to(VALUES).expand_as(VALUES), "none", 0.3),
    ),
    "counts": (Counts(CENTRE, WEIGHT, BACKGROUND), WEIGHT * (RATES - CENTRE * RATES.log())),
    "bounded": (
        Bounded(Squares(CENTRE, WEIGHT), Box(LOW, HIGH)),
        SQUARE.masked_fill((VALUES < LOW) | (VALUES > HIGH), torch.inf),
    ),
}


@pytest.mark.parametrize("name", MISFITS)
def test_the_dual_step_is_moreaus_complement_of_the_proximal_map(name):
    misfit, costs = MISFITS[name]
    point = 6 * rand(1, 30) - 3
    nearest = VALUES[(costs + STEP / 2 * (VALUES - point[..., None] / STEP) ** 2).argmin(-1)]
    close(misfit.dual(point, STEP), point - STEP * nearest, 1e-3)

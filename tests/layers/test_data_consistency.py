"""`DataConsistency` against a dense solve, and starts from `init=`."""

import pytest
import torch
from helpers import close, photo, rand, rms

import tvtorch
from tvtorch import TV, DataConsistency
from tvtorch import operators as ops


def coils():
    maps = torch.polar(0.5 + rand(1, 3, 6, 6), 6 * rand(1, 3, 6, 6))
    return ops.FourierSampling(rand(1, 6) > 0.5) @ ops.Multiply(maps)


OPERATORS = {
    "mask": lambda: ops.Mask(rand(6, 6) > 0.5),
    "periodic": lambda: ops.Blur(rand(3, 2), "periodic"),
    "reflect": lambda: ops.Blur(rand(3, 2), "reflect"),
    "coarser": lambda: ops.Downsample(2),
    "scan": lambda: ops.Radon([0, 50, 110], 6),
    "coils": coils,
}


def dense(operator, y, prior, weight):
    pixels = prior[0].numel()
    units = torch.eye(pixels, dtype=prior.dtype).view(pixels, *prior.shape[1:])
    matrix = operator(units).flatten(1).T
    systems = matrix.mH @ matrix + weight[:, None, None] * torch.eye(pixels)
    return torch.linalg.solve(systems, y.flatten(1) @ matrix.conj() + weight[:, None] * prior.flatten(1)).view_as(prior)


@pytest.mark.sample
@pytest.mark.parametrize("name", OPERATORS)
def test_it_solves_the_normal_equations_with_their_first_and_second_derivatives(name):
    operator, prior = OPERATORS[name](), rand(2, 1, 6, 6)
    prior = torch.polar(prior, 5 * prior) if name == "coils" else prior
    y = operator(torch.randn_like(prior))
    inputs = [x.requires_grad_() for x in (y, prior, torch.tensor([0.05, 2.0], dtype=torch.float64))]
    found = []
    for u in (DataConsistency()(y, operator, prior=prior, weight=inputs[2]), dense(operator, *inputs)):
        first = torch.autograd.grad(u.abs().pow(3).sum(), inputs, create_graph=True)
        found.append([u, *first, *torch.autograd.grad(sum(g.abs().square().sum() for g in first), inputs)])
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_a_tiny_weight_converges_in_single_precision_and_so_does_its_gradient():
    scan, weights = ops.Radon(torch.arange(0, 180, 12), 24), torch.tensor([1e-4, 1.0])
    y = (scan(photo(size=24).expand(2, 1, -1, -1)) + 0.05 * torch.randn(2, 1, 15, scan.detectors)).requires_grad_()
    found = DataConsistency(weights)(y, scan)
    exact = dense(scan, y.double(), torch.zeros_like(found).double(), weights.double())
    probe = torch.randn_like(found)
    gradient, expected = (torch.autograd.grad((u * probe).sum(), y)[0] for u in (found, exact))
    assert rms(found, exact) < 1e-4 and rms(gradient, expected) < 0.02 * rms(expected, 0)


def test_torch_func_has_the_same_derivative():
    operator, y, prior, probe = OPERATORS["reflect"](), *rand(3, 2, 1, 6, 6)
    weights = torch.tensor([0.05, 2.0], dtype=torch.float64)
    found = torch.func.grad(lambda w: (DataConsistency()(y, operator, prior=prior, weight=w) * probe).sum())(weights)
    expected = torch.func.grad(lambda w: (dense(operator, y, prior, w) * probe).sum())(weights)
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-3)


def test_gradients_reach_the_operator():
    y, prior, kernel = rand(1, 1, 5, 5), rand(1, 1, 5, 5), rand(2, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: DataConsistency(0.3)(y, ops.Blur(k, "reflect"), prior=prior), kernel)


def test_what_backward_keeps_does_not_grow_with_the_steps():
    operator, prior, sizes = coils(), rand(1, 1, 6, 6).requires_grad_(), []
    for steps in (2, 20):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, kept=kept: kept.append(x) or x, lambda x: x):
            DataConsistency(0.01, inner_iterations=steps, learn=True)(operator(prior), operator, prior=prior)
        sizes.append(len(kept))
    assert sizes[0] == sizes[1]


def test_a_weight_of_zero_keeps_the_data_and_fills_in_the_prior():
    known, y, prior = rand(6, 6) > 0.5, rand(6, 6), rand(6, 6)
    close(DataConsistency(0.0)(y, ops.Mask(known), prior=prior), torch.where(known, y, prior))


@pytest.mark.sample
@pytest.mark.parametrize("kind", [TV, tvtorch.TGV, tvtorch.HybridTV])
@pytest.mark.parametrize("name", ["mask", "unknown", "scan"])
def test_a_good_init_is_ahead_and_any_init_ends_at_the_minimiser(kind, name):
    clean = photo(size=24).double()
    known = torch.ones(24, 24).index_fill(0, torch.arange(4, 20), 0).maximum(rand(24, 24) > 0.8)
    operator = {
        "mask": ops.Mask(known),
        "unknown": ops.Blur(ops.gaussian_kernel(1.5), "unknown"),
        "scan": ops.Radon(torch.arange(0, 180, 30), 24),
    }[name]
    y, layer = operator(clean), kind(0.003)
    best = layer(y, operator, iterations=300)
    good, poor, own = (rms(layer(y, operator, iterations=2, init=u), best) for u in (best, best.flip(-1), None))
    # A picture's own first guess is about as good, since the multipliers start at zero either way.
    assert good < 0.5 * poor and (name != "scan" or good < 0.7 * own)
    assert rms(layer(y, operator, iterations=300, init=torch.rand_like(best)), best) < 5e-3


def test_a_start_that_does_not_fit_is_named():
    y = rand(2, 1, 6, 6)
    with pytest.raises(ValueError, match="init has shape"):
        TV()(y, init=rand(2, 3, 6, 6))
    with pytest.raises(TypeError, match="prior is complex"):
        DataConsistency()(y, prior=y + 0j)
    with pytest.raises(ValueError, match="init= and state="):
        TV(solver="admm").solve(y, init=y, state=TV(solver="admm").solve(y).state)

"""Losses, guides, `TVSoftmax`, and the modules that wrap a layer."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from helpers import blocks, close, noisy, rand, rms
from torch import nn
from torch.optim.swa_utils import AveragedModel

import tvtorch
from tvtorch import TV, TVSoftmax
from tvtorch.learning import TVBlock, WeightMaps
from tvtorch.losses import HessianTVLoss, RegionLoss, RegularizerLoss, TVLoss
from tvtorch.operators import Hessian, Mask, check_adjoint

SECOND_ORDER = ["HessianTV", "HybridTV", "InfConvTV", "TGV", "NonconvexHessianTV", "NonconvexHybridTV"]


@pytest.fixture
def rough_auxiliaries(monkeypatch):
    """For what holds at every step of the search for the field of `TGV` or `InfConvTV`."""
    monkeypatch.setattr("tvtorch.solvers.convex.certificates._AUXILIARY_ITERATIONS", 100)


def plane(*shape):
    axes = torch.meshgrid(*[torch.arange(n).double() for n in shape], indexing="ij")
    return sum((0.3 - 0.2 * index) * axis for index, axis in enumerate(axes))


def columns(x):
    return x[0].flatten(1).T.numpy()


@pytest.mark.parametrize("shape", [(3,), (1, 3), (5, 6), (3, 4, 5)])
def test_a_free_boundary_charges_nothing_for_a_plane(shape):
    options = {"boundary": "free", "spatial_dims": len(shape)}
    assert HessianTVLoss(reduction="sum", **options)(plane(*shape)) < 1e-12
    assert HessianTVLoss(spatial_dims=len(shape))(plane(*shape)) > 0.01
    assert check_adjoint(Hessian(**options), rand(1, 1, *shape)) < 1e-12


def test_a_free_boundary_keeps_every_difference_that_fits():
    u = rand(5, 6)
    mixed = u.diff(dim=0).diff(dim=1)
    expected = u.diff(2, 0).abs().sum() + u.diff(2, 1).abs().sum() + 2 * mixed.abs().sum()
    close(HessianTVLoss(reduction="sum", norm="anisotropic", boundary="free")(u), expected)


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_layers_with_a_free_boundary_leave_a_plane_alone(name):
    x = plane(7, 8)
    options = {"balance": 1.0} if "Hybrid" in name else {"ratio": 1.0} if name in ("TGV", "InfConvTV") else {}
    free, usual = (getattr(tvtorch, name)(0.1, boundary=rule, **options)(x) for rule in ("free", "reflect"))
    assert rms(free, x) < 1e-3 < rms(usual, x)
    with pytest.raises(ValueError, match="boundary"):
        TV(boundary="free")


@pytest.mark.parametrize(
    "options", [{"fidelity": "poisson"}, {"background": 1.0}, {"bounds": (0, 1), "data_weight": 2}]
)
@pytest.mark.parametrize("name", ["TV", "TGV", "NonconvexTV", "GeneralizedTV"])
@pytest.mark.usefixtures("rough_auxiliaries")
def test_the_data_term_stays_out_of_a_loss(name, options):
    x = (5 * blocks() - 2).requires_grad_()
    plain, other = (RegularizerLoss(getattr(tvtorch, name)(**given))(x) for given in ({}, options))
    close(other, plain)
    close(*(torch.autograd.grad(value, x)[0] for value in (plain, other)))
    close(RegularizerLoss(TV(**options))(torch.full((4, 4), 5.0)), 0.0)


def test_options_of_the_data_are_refused_naming_the_mask():
    x, known = torch.tensor([[1.0, 1, 9, 9]]), torch.tensor([[1, 1, 0, 0]])
    for wrong in (
        lambda: TVLoss()(x, data_weight=known),
        lambda: TVLoss()(x, operator=Mask(known)),
        lambda: TVLoss(data_weight=known),
        lambda: setattr(TVLoss(), "data_weight", known),
    ):
        with pytest.raises(TypeError, match="mask="):
            wrong()
    assert TVLoss(reduction="sum")(x, mask=known) == 0


def test_a_difference_counts_only_where_all_its_pixels_are_valid():
    x, valid = rand(2, 3, 6, 7), rand(2, 1, 6, 7) > 0.3
    down = (x.diff(dim=2) * (valid[:, :, 1:] & valid[:, :, :-1])).abs().sum()
    across = (x.diff(dim=3) * (valid[..., 1:] & valid[..., :-1])).abs().sum()
    close(TVLoss(2.0, norm="anisotropic")(x, mask=valid), 2 * (down + across) / (3 * valid.sum()))
    assert TVLoss()(x, mask=torch.zeros(6, 7)) == 0
    close(TVLoss()(x, mask=torch.ones(6, 7)), TVLoss()(x))
    holed = torch.where(valid[0, 0], plane(6, 7), torch.nan)
    assert HessianTVLoss(boundary="free")(holed, mask=valid[0, 0]) < 1e-12
    for wrong, message in ((valid[:, 0], "broadcast"), (0.5 * valid, "0 or 1")):
        with pytest.raises(ValueError, match=message):
            TVLoss()(x, mask=wrong)


@pytest.mark.parametrize("name", ["TV", "GeneralizedTV", "L0Smoothing", "FilterBankTV", *SECOND_ORDER])
@pytest.mark.usefixtures("rough_auxiliaries")
def test_what_lies_under_the_mask_reaches_neither_value_nor_gradient(name):
    loss, x, valid = RegularizerLoss(getattr(tvtorch, name)(iterations=20)), rand(1, 2, 9, 9), torch.ones(9, 9) > 0
    valid[2:4, 3] = False
    found = []
    for filler in (torch.nan, 100.0):
        holed = torch.where(valid, x, filler).requires_grad_()
        found.append((value := loss(holed, mask=valid), torch.autograd.grad(value, holed)[0]))
    torch.testing.assert_close(*found)
    assert found[0][0] > 0 and not found[0][1][..., ~valid].any()
    flat = torch.where(valid, torch.ones_like(x), torch.nan)
    assert loss(flat, mask=valid) <= 1.2 * loss(torch.ones_like(x)) + 1e-6


def test_a_layer_that_cannot_leave_pixels_out_says_so():
    with pytest.raises(ValueError, match="mask="):
        RegularizerLoss(tvtorch.MeyerTV())(rand(6, 6), mask=rand(6, 6) > 0.5)


def test_a_wrapper_passes_assignments_on():
    x, loss, block = rand(2, 2, 6, 6), TVLoss(), TVBlock(2)
    loss.weight = block.weight = 0
    assert loss(x) == 0 == loss.weight and block.weight.shape == (1, 2, 1, 1)
    close(block(x), x)
    loss.weight, loss.norm, loss.reduction = 3.0, "anisotropic", "sum"
    close(loss(x), TVLoss(3.0, "sum", norm="anisotropic")(x))
    for module, name in ((loss, "boundary"), (loss, "reduction"), (block, "mode"), (WeightMaps(TV()), "boundary")):
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(module, name, "periodic")


def test_half_precision_keeps_a_small_weight():
    x = rand(4, 4, dtype=torch.float16)
    assert TVLoss(1e-8).half()(x) == TVLoss(1e-8)(x.float()) > 0


def test_a_block_refuses_features_of_another_rank():
    with pytest.raises(ValueError, match="spatial_dims"):
        TVBlock(2)(rand(2, 2, 9))
    close(TVBlock(2, spatial_dims=1)(x := rand(2, 2, 9)), TV(0.01, spatial_dims=1, iterations=20)(x), 1e-7)


def test_assigning_a_learned_value_keeps_an_average_right():
    layer = TV(0.5, learn=True)
    layer.weight_shift.data.fill_(-2)
    average = AveragedModel(layer)
    for _ in range(3):
        average.update_parameters(layer)
        layer.weight = layer.weight.item()
    close(average.module.weight, 0.5 * np.exp(-2), 1e-7)


@pytest.mark.parametrize("reset", [lambda model: [model], lambda model: model.modules()])
def test_maps_built_on_meta_start_neutral(reset):
    with torch.device("meta"):
        model = WeightMaps(TV(iterations=5), width=4, depth=2)
    for value in model.to_empty(device="cpu").state_dict().values():
        value.fill_(7)
    for module in reset(model):
        getattr(module, "reset_parameters", list)()
    close(model(x := rand(8, 8, dtype=torch.float32), sigma=0.1), TV(iterations=5)(x), 1e-6)


@pytest.mark.parametrize("build", [TVLoss, lambda: WeightMaps(TV(iterations=3), width=4, depth=2), lambda: TVBlock(1)])
def test_torch_fx_takes_a_wrapper_as_it_takes_a_layer(build):
    net, x = nn.Sequential(nn.Tanh(), build()), rand(1, 1, 8, 8, dtype=torch.float32)
    close(torch.fx.symbolic_trace(net)(x), net(x))
    with pytest.raises(TypeError, match="one node"):
        torch.fx.symbolic_trace(TVLoss())


@pytest.mark.sample(2)
@pytest.mark.parametrize("shape", [(6, 7), (3, 4, 3)])
@pytest.mark.parametrize("is_map", [False, True])
def test_tv_softmax_matches_cvxpy(shape, is_map):
    scores = 2 * torch.randn(1, 3, *shape, dtype=torch.float64)
    weight = rand(1, *shape) if is_map else torch.tensor(0.7).double()
    p = cp.Variable(columns(scores).shape)
    smoothness = reference.tv(p, shape, weight.flatten().numpy() if is_map else 0.7)
    energy = -cp.sum(cp.entr(p)) - cp.sum(cp.multiply(p, columns(scores))) + smoothness
    minimum = cp.Problem(cp.Minimize(energy), [cp.sum(p, 1) == 1]).solve(solver=cp.CLARABEL)
    layer = TVSoftmax(weight, spatial_dims=len(shape), iterations=500)
    assert rms(columns(layer(scores)), p.value) < 1e-4
    close(layer.energy(layer(scores), scores), [minimum], 1e-3)
    assert rms(columns(TVSoftmax(weight, spatial_dims=len(shape))(scores)), p.value) < 1e-3


def test_tv_softmax_is_a_drop_in_for_the_softmax_and_its_logarithm():
    scores = 300 * torch.randn(2, 3, 5, 6)
    scores[:, 0, 0] = -torch.inf
    close(TVSoftmax(0.0)(scores), scores.softmax(1), 1e-7)
    layer, leaf = TVSoftmax(1.0, log=True, learn=True), scores.clone().requires_grad_()
    close(layer(scores).exp(), layer(scores, log=False), 1e-6)
    nn.functional.nll_loss(layer(leaf), torch.randint(1, 3, (2, 5, 6))).backward()
    assert leaf.grad.isfinite().all() and layer.weight_shift.grad.isfinite() and layer(scores)[:, 1:].min() > -5000


def test_the_implicit_gradient_of_tv_softmax_is_the_unrolled_one():
    scores, probe = torch.randn(1, 3, 5, 5).double().requires_grad_(), rand(1, 3, 5, 5)
    layers = [TVSoftmax(0.1, iterations=400, grad=grad, learn=True).double() for grad in ("unroll", "implicit")]
    found = [torch.autograd.grad((layer(scores) * probe).sum(), [scores, layer.weight_shift]) for layer in layers]
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)


def test_the_region_loss_is_the_energy_of_chan_and_vese():
    picture = blocks(channels=3)
    layer = tvtorch.ChanVese(0.05)
    solution = layer.solve(picture)
    # The layer rounds off the norm at zero.
    close(RegionLoss(0.05, "none")(solution.mask, picture) / layer.energy(solution, picture), [1.0], 0.01)
    p, f = rand(2, 3, 4, 5).softmax(1), rand(2, 2, 4, 5)
    means = torch.einsum("bkhw,bchw->bkc", p, f) / p.sum((2, 3))[..., None]
    spread = (p[:, :, None] * (f[:, None] - means[..., None, None]) ** 2).sum()
    close(RegionLoss(0.4)(p, f), (spread + TVLoss(0.2, "sum")(p)) / 40)
    assert torch.autograd.gradcheck(RegionLoss(), (p.requires_grad_(), f.requires_grad_()))


def test_the_region_loss_takes_an_empty_class_and_a_mask():
    p, f = torch.zeros(1, 3, 6, 6), rand(1, 1, 6, 6, dtype=torch.float32)
    p[:, 0] = 1
    value = RegionLoss()(p.requires_grad_(), f)
    close(value, f.var(correction=0), 1e-6)
    assert torch.autograd.grad(value, p)[0].abs().max() < 1
    p, valid = rand(1, 3, 6, 6).softmax(1), torch.arange(6) < 4
    holed = [torch.where(valid, x, torch.nan).requires_grad_() for x in (p, f.double())]
    value = RegionLoss()(*holed, mask=valid)
    close(value, RegionLoss()(p[..., :4], f.double()[..., :4]))
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(value, holed))
    with pytest.raises(ValueError, match="do not fit"):
        RegionLoss()(p, f[..., :5])


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("known", [None, torch.arange(12) % 3 > 0])
def test_guided_tv_matches_cvxpy(channels, known):
    f, guide, shape = blocks(), blocks(channels=channels, sigma=0.02), (9, 12)
    d = reference.gradient(shape)
    slopes = np.stack([m @ columns(guide) for m in d])
    structure = np.einsum("anc,bnc->abn", slopes, slopes) / channels
    keep = np.eye(2)[..., None] - structure / (np.trace(structure) + 0.05**2)
    counts = np.ones((108, 1)) if known is None else known.expand(shape).reshape(-1, 1).numpy()

    def regulariser(u):
        return reference.norm([sum(cp.multiply(keep[a, b, :, None], d[b] @ u) for b in (0, 1)) for a in (0, 1)], 0.1)

    expected, _ = reference.minimise(
        lambda u: regulariser(u) + cp.sum_squares(cp.multiply(counts, u - columns(f))) / 2, f
    )
    found = TV(0.1, iterations=1000)(f, None if known is None else Mask(known), guide=guide, eta=0.05)
    assert rms(found, expected) < (1e-4 if known is None else 2e-3)
    close(TVLoss(0.1, "sum")(f, guide=guide, eta=0.05), regulariser(cp.Constant(columns(f))).value, 1e-8)


def test_a_flat_guide_gives_plain_tv_and_gradients_reach_any_guide():
    f, flat, valid = blocks(), torch.ones(3, 9, 12), rand(9, 12) > 0.2
    close(TV(0.1, iterations=40)(f, guide=flat), TV(0.1, iterations=40)(f), 1e-7)
    close(TVLoss()(f, mask=valid, guide=torch.where(valid, flat, torch.nan)), TVLoss()(f, mask=valid))
    small, guide = rand(1, 1, 4, 5), rand(1, 2, 4, 5).requires_grad_()
    assert torch.autograd.gradcheck(lambda v: TV(0.1, iterations=5)(small, guide=v), guide, fast_mode=True)
    assert torch.autograd.gradcheck(lambda v: TVLoss()(small, guide=v), guide)
    for leaf in (flat.requires_grad_(), torch.where(valid, rand(9, 12), torch.nan).requires_grad_()):
        assert torch.autograd.grad(TVLoss()(f, mask=valid, guide=leaf), leaf)[0].isfinite().all()
    tiles = rand(6, 6).repeat_interleave(4, 0).repeat_interleave(4, 1)
    y = noisy(tiles, 0.2)
    assert rms(TV(0.3)(y, guide=1 - tiles), tiles) < 0.7 * min(rms(TV(w)(y), tiles) for w in (0.1, 0.15, 0.2))


@pytest.mark.parametrize(
    "layer", [tvtorch.NonlocalTV(patch_size=3, search_size=5), tvtorch.HybridTV(balance="edge"), tvtorch.TGV()]
)
@pytest.mark.usefixtures("rough_auxiliaries")
def test_a_masked_regulariser_ignores_an_offset(layer):
    x, valid = 0.3 * rand(2, 1, 10, 10), rand(2, 1, 10, 10) > 0.1
    values = torch.stack([RegularizerLoss(layer)(x + offset, mask=valid) for offset in (0, 1, 100)])
    close(values, values[:1].expand(3), 1e-8)


def test_the_region_loss_has_second_derivatives():
    inputs = rand(1, 2, 3, 4).requires_grad_(), rand(1, 2, 3, 4).requires_grad_()
    assert torch.autograd.gradgradcheck(RegionLoss(), inputs)


def test_complex_images_are_similar_by_their_magnitudes():
    x, y = rand(2, 12, 12), rand(2, 12, 12)
    close(tvtorch.metrics.ssim(x * 1j, torch.polar(y, x)), tvtorch.metrics.ssim(x, y))


@pytest.mark.parametrize("layer", [tvtorch.TV(iterations=2), tvtorch.NonlocalTV(iterations=2)])
def test_an_empty_batch_may_have_a_guide(layer):
    assert layer(rand(0, 1, 6, 6), guide=rand(0, 3, 6, 6)).shape == (0, 1, 6, 6)


def test_a_guide_has_no_edges_at_the_holes_of_a_mask():
    f, guide, valid = blocks(), blocks(sigma=0.05), rand(9, 12) > 0.25
    close(TVLoss()(f, mask=valid, guide=guide + 3, eta=0.05), TVLoss()(f, mask=valid, guide=guide, eta=0.05))

"""Smooth energies as parts of a model, against closed forms, cvxpy, SciPy and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import blocks, close, matrix_of, needs_recent_torch, noisy, photo, rand, rms
from scipy import optimize
from torch import nn
from watching import Watch

import tvtorch
from tvtorch import Energy, Model, Prior, Regularizer, potentials
from tvtorch.learning import fit, parameter_groups
from tvtorch.operators import Blur, Gradient, Mask
from tvtorch.operators.filter_bank import cosine_atoms


def roughness(u):
    return sum(u.diff(dim=axis).abs().square().flatten(1).sum(1) for axis in (2, 3))


class Experts(nn.Module):
    """A ridge energy whose curvature is at least −0.9, so that denoising is convex."""

    def __init__(self):
        super().__init__()
        self.filters = nn.Parameter(cosine_atoms(3)[:, None] / 3)
        self.calls = 0

    def forward(self, u):
        self.calls += 1
        t = nn.functional.conv2d(u, self.filters)
        near, far = (nn.functional.smooth_l1_loss(t, 0 * t, reduction="none", beta=width) for width in (0.003, 0.06))
        return 0.054 * (near - far).flatten(1).sum(1)


def by_scipy(energy, start):
    def value_and_slope(flat):
        u = torch.tensor(flat).view(start.shape).requires_grad_()
        value = energy(u).sum()
        return value.item(), torch.autograd.grad(value, u)[0].flatten().numpy()

    options = {"maxiter": 5000, "ftol": 0, "gtol": 1e-10}
    found = optimize.minimize(value_and_slope, start.flatten().numpy(), jac=True, method="L-BFGS-B", options=options)
    return torch.tensor(found.x).view(start.shape)


@pytest.mark.parametrize("weight", [1e-3, 1.0, 300.0])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_quadratic_has_its_closed_form_at_any_stiffness_and_scale(weight, scale):
    f = scale * blocks()
    differences = matrix_of(Gradient(), f.shape[2:])
    expected = np.linalg.solve(np.eye(f.numel()) + 2 * weight * differences.T @ differences, f.flatten().numpy())
    assert rms(Model(Energy(roughness, weight))(f.float()).flatten(), expected) < 1e-3 * scale


def test_a_ridge_energy_needs_under_100_evaluations():
    f, module = noisy(photo(dtype=torch.float64, size=48), 0.1), Experts()
    with torch.no_grad():
        found, calls = Model(Energy(module))(f), module.calls
    assert calls <= 100
    assert rms(found, by_scipy(lambda u: module(u) + (u - f).square().sum() / 2, f)) < 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize("beside", [False, True])
def test_default_gradients_are_those_of_the_minimiser(beside):
    clean, module, kernel = photo(dtype=torch.float64, size=32), Experts(), torch.ones(3, 3).double() / 9
    f = noisy(Blur(kernel, "reflect")(clean), 0.05)
    weight = torch.tensor(0.2).double()
    parts = [Regularizer(Gradient(), "huber", 0.005)] * beside

    def loss(**options):
        model = Model(Energy(module), *parts, **options)
        return (model(f, Blur(kernel, "reflect"), **{"weight0" if beside else "weight": weight}) - clean).square().sum()

    tensors = [module.filters, *(x.requires_grad_() for x in (weight, f, kernel))]
    found, tight = (torch.autograd.grad(loss(**options), tensors) for options in ({}, {"tol": 1e-6}))
    assert (found[0] - tight[0]).norm() < 0.03 * tight[0].norm()
    for x, gradient in zip(tensors, found, strict=True):
        step, ends = 1e-4 * x.detach().norm() * gradient / gradient.norm(), []
        with torch.no_grad():
            for sign in (1, -2, 1):
                x += sign * step
                ends += [loss(tol=1e-7)] if len(ends) < 2 else []
        assert abs((gradient * step).sum() / ((ends[0] - ends[1]) / 2) - 1) < 0.03


def test_memory_does_not_grow_with_the_steps():
    f, saved = noisy(photo(dtype=torch.float64, size=24), 0.1), []
    for tol in (1e-3, 1e-7):
        solution = Model(Energy(Experts()), tol=tol).solve(f)
        nodes, waiting = set(), [solution.image.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in nodes:
                nodes.add(node)
                waiting += [before for before, _ in node.next_functions]
        saved.append((len(nodes), int(solution.iterations)))
    assert saved[0][0] == saved[1][0] and saved[0][1] < saved[1][1]


@pytest.mark.parametrize("fidelity", ["l2", "l1", "huber", "poisson"])
@pytest.mark.parametrize("operator", [None, Blur(torch.ones(2, 3).double() / 6, "reflect")])
def test_beside_a_norm_with_any_data_term_and_bounds_it_matches_cvxpy(fidelity, operator):
    f = blocks(7, 8).abs()
    differences = matrix_of(Gradient(), f.shape[2:])
    u = cp.Variable(f.numel())
    predicted = u if operator is None else matrix_of(operator, f.shape[2:]) @ u
    data = f.flatten().numpy()
    misfit = {
        "l2": cp.sum_squares(predicted - data) / 2,
        "l1": cp.norm1(predicted - data),
        "huber": cp.sum(cp.huber(predicted - data, 0.1)) / 2,
        "poisson": cp.sum(predicted) - data @ cp.log(predicted),
    }[fidelity]
    regulariser = 0.5 * cp.sum_squares(differences @ u) + 0.03 * cp.norm1(differences @ u)
    cp.Problem(cp.Minimize(regulariser + misfit), [u >= 0.25, u <= 0.7]).solve(solver="CLARABEL")
    model = Model(Energy(roughness, 0.5), Regularizer(Gradient(), "l1", 0.03), fidelity=fidelity, bounds=(0.25, 0.7))
    assert rms(model(f, operator).flatten(), u.value) < 1e-3


def test_each_sample_stops_by_itself():
    f = torch.cat([noisy(photo(size=24), 0.1)] * 2)
    model, weights = Model(Energy(roughness)), torch.tensor([0.01, 100.0])
    together = model.solve(f, weight=weights)
    assert together.iterations[0] < together.iterations[1]
    close(together.image[:1], model(f[:1], weight=0.01), 1e-6)


def test_complex_images_are_two_real_ones():
    f, model = torch.complex(blocks(), blocks()), Model(Energy(roughness, 2.0), tol=1e-7)
    close(model(f), torch.complex(model(f.real), model(f.imag)), 1e-6)


@pytest.mark.sample
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: u.square().sum(), r"one real number for each sample.*shape \(\)"),
        (lambda u: u.square(), "one real number for each sample"),
        (lambda u: u.flatten(1).sum(1) * torch.nan, "not finite"),
        (lambda u: (u - 5).log().flatten(1).sum(1), "not finite"),
        (lambda u: -u.square().flatten(1).sum(1), "falls without end"),
        (lambda u: -u.exp().flatten(1).sum(1), "falls without end"),
        (lambda u: roughness(u.detach()), "no slope"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"iterations": 200}, {"bounds": (0.0, None)}])
def test_a_bad_energy_gets_an_error_that_says_why(function, message, options):
    with pytest.raises(ValueError, match=message):
        Model(Energy(function), **options)(rand(2, 1, 6, 7, dtype=torch.float32))


def test_a_step_into_a_pole_is_taken_back():
    f = rand(1, 1, 6, 7) + 0.05
    barrier = Energy(lambda u: (20 * u - u.log()).flatten(1).sum(1))
    expected = (f - 20 + ((f - 20) ** 2 + 4).sqrt()) / 2
    close(Model(barrier)(f), expected, 1e-3)


def test_other_parts_name_energy():
    for build in (lambda: Model(Experts()), lambda: Regularizer(Gradient(), Experts())):
        with pytest.raises(TypeError, match="Energy"):
            build()
    for part in (Prior(Experts()), Regularizer(lambda u: Gradient()(u).abs(), "l1"), Regularizer(Experts())):
        with pytest.raises(ValueError, match="Energy"):
            Model(part)(blocks())


KINDS = [kind for kind in map(vars(potentials).get, potentials.__all__) if kind is not potentials.Potential]


@pytest.mark.parametrize("kind", KINDS)
def test_a_regularizer_takes_every_potential(kind):
    f, potential = blocks(), kind()
    model = Model(Regularizer(Gradient(), potential, 0.02), learn=True)
    found = model(f)
    assert rms(found, by_scipy(lambda u: model.energy(u, f), found.detach())) < 1e-3 < rms(found, f)
    expected = 0.02 * potential(Gradient()(f).norm(dim=2)).sum()
    assert abs(model.regularization(f) / expected - 1) < 0.01
    assert all(g.isfinite() and g != 0 for g in torch.autograd.grad(found.square().sum(), list(model.parameters())))


@pytest.mark.thorough
def test_it_trains_through_fit():
    clean = torch.cat([photo(top=top, size=24) for top in (80, 120, 160, 200)])
    f, module = noisy(clean, 0.1), Experts().float()
    model, start = Model(Energy(module, 0.3), learn=True), module.filters.detach().clone()
    before = rms(model(f), clean)
    fit(model, (f, clean), steps=25, optimizer=torch.optim.Adam(parameter_groups(model, 0.01, 0.2)), progress=False)
    assert rms(model(f), clean) < 0.85 * before and not torch.equal(module.filters, start)


@pytest.mark.thorough
@needs_recent_torch
def test_vmap_compile_and_inference_mode_give_the_minimiser():
    f, mask = torch.cat([blocks(), blocks()]), Mask(rand(9, 12) > 0.5)
    model = Model(Energy(Experts(), 0.3))
    expected = model(f, mask)
    (gradient,) = torch.autograd.grad(expected.square().sum(), list(model.parameters()))
    close(torch.func.vmap(lambda x: model(x, mask))(f), expected, 2e-3)
    with torch.inference_mode():
        close(model(f, mask), expected, 1e-9)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)(f, mask)
    close(compiled, expected, 1e-9)
    close(torch.autograd.grad(compiled.square().sum(), list(model.parameters()))[0], gradient, 1e-6)


@needs_recent_torch
def test_a_fixed_depth_compiles_and_refuses_export():
    model, f = Model(Energy(roughness), iterations=2), blocks()
    close(torch.compile(model, backend="eager", fullgraph=True)(f), model(f))
    with pytest.raises(ValueError, match="cannot be exported"):
        torch.export.export(model, (f,))


def test_a_fixed_depth_never_waits():
    model = Model(Energy(roughness), tvtorch.Regularizer(Gradient()), iterations=3)
    with Watch() as watch:
        model.to("meta")(torch.empty(2, 1, 6, 7, device="meta"))
    assert watch.counts["waits"] == 0


@pytest.mark.parametrize("options", [{"solver": "admm"}, {"step": 0.5}])
def test_the_options_of_other_solvers_are_refused(options):
    with pytest.raises(ValueError, match="finds its own steps"):
        Model(Energy(roughness, 0.1), **options)(rand(1, 1, 5, 6))

"""What every exported layer promises. The list comes from the package, so no layer can be left out."""

import contextlib
import copy
import functools
import inspect
import io
import os
import pickle
import re
import warnings

import pytest
import torch
from helpers import LAYERS, ROOT, close, needs_recent_torch, photo, rand
from torch._subclasses.fake_tensor import FakeTensorMode
from torchvision import tv_tensors
from watching import Watch

import tvtorch
from tvtorch import Energy, PerIteration, Prior, Regularizer
from tvtorch.modeling import ConvexLayer, RestorationLayer
from tvtorch.operators import Blur, FunctionOperator, Gradient, Hessian, Mask, Nonlinear, WaveletPackets

SMALL = {
    "NonlocalTV": {"patch_size": 3, "search_size": 5, "neighbors": 3},
    "DictionaryTV": {"dictionary": WaveletPackets("db2", 2), "tau": 0.1},
    "LowPatchRank": {"patch_size": (2, 3)},
    # At its default, noise has no contour, and the result would depend on nothing.
    "ChanVese": {"length_weight": 0.005, "inner_iterations": 3},
    # At its default, a few steps never reach the weight.
    "TVSoftmax": {"weight": 0.01},
    "HalfQuadratic": {"inner_iterations": 2},
    "GeneralizedTV": {"beta": 1e-2, "inner_iterations": 30},
    "SemiBlindDeblur": {"weight": 0.01, "texture_weight": 0.01},
    **dict.fromkeys(
        [
            "NonconvexTV",
            "NonconvexHessianTV",
            "NonconvexHybridTV",
            "GraduatedNonconvexity",
            "AmbrosioTortorelli",
            "ReweightedFilterBank",
        ],
        {"inner_iterations": 3},
    ),
}
# Solvers and options that take another path through the code, held to the same promises.
VARIANTS = {
    "Restorer-given": {"sigma": 0.1, "channels": "independent"},
    "Restorer-poisson": {"fidelity": "poisson", "background": 0.0, "data_weight": 0.8, "bounds": (None, 1e9)},
    "Ridge-convex": {"sigma": 0.1, "convex": True},
    "HessianTV-free": {"boundary": "free"},
    "TV-torch": {"backend": "torch"},
    "TV-admm-l1": {"fidelity": "l1", "weight": 0.6},
    "TV-huber": {"fidelity": "huber", "bounds": (None, 1e9), "data_weight": 0.8, "background": 0.0},
    "TV-poisson": {"fidelity": "poisson", "weight": 0.3},
    "HalfQuadratic-poisson": {"fidelity": "poisson"},
    "TV-chambolle": {"solver": "chambolle", "boundary": "periodic"},
    "HybridTV-edge": {"balance": "edge", "channels": "coupled"},
    "NonconvexTV-shrinkage": {"solver": "shrinkage", "alpha": 0.5},
    "ConstrainedTV-newton": {"solver": "augmented-lagrangian", "epsilon": 1e-3, "inner_iterations": 30},
    "WeakTexture-finite": {"k": 2.0},
    "LowPatchRank-bregman": {"bregman": True, "sigma": 1e-3, "inner_iterations": 2, "patch_size": 2},
    "LowPatchRank-groups": {"patch_size": 2, "stride": 2, "group": 3, "inner_iterations": 2},
    "NonlocalTV-guided": {"prefilter": 1.3, "patch_size": (1, 3)},
    "GradientConstrainedTV-continuation": {"solver": "continuation", "inner_iterations": 2},
    "ChanVese-flow": {"solver": "level-set"},
    "PiecewiseSmooth-four": {"phases": 4},
}


def asymmetry(x):
    return x.flip(2, 3) - x


def pulled_in(x, strength):
    return x - strength * torch.tanh(x)


def lorentzian(x):
    return sum((x.diff(dim=axis) / 0.2).square().log1p().flatten(1).sum(1) for axis in (2, 3))


STATED = {
    "Model-energy": lambda: (Energy(lorentzian, 0.01),),
    "Model-composite": lambda: (Energy(lorentzian, 0.005), Regularizer(Gradient(), "l2", 0.03)),
    "Model-stencils": lambda: (Regularizer(Gradient(), "l2", 0.05), Regularizer(Hessian(), "l1", 0.02)),
    "Model-operators": lambda: (
        Regularizer(Gradient(), "huber", 0.1),
        Regularizer(FunctionOperator(asymmetry, adjoint=asymmetry), "squared", 0.3),
    ),
    "Model-prior": lambda: (Prior(pulled_in, 0.1),),
}
VARIANTS |= dict.fromkeys(STATED, {})
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
if os.environ.get("TVTORCH_SECOND_DEVICE"):
    import second_device

    DEVICES = ["other"]
SEGMENTERS = ("ChanVese", "PiecewiseSmooth", "AmbrosioTortorelli", "FreeEndpointContours")
# Every other layer and variant must solve inverse problems.
WITHOUT_OPERATORS = (
    *SEGMENTERS,
    "BlindDeblur",
    "GradientConstrainedTV",
    "PeronaMalik",
    "SemiBlindDeblur",
    "TVHilbert",
    "TVSoftmax",
    "ConstrainedTV-newton",
    "NonconvexTV-shrinkage",
    "TV-chambolle",
)
# Their unknowns are contours or dual fields, or they have no data term.
WITHOUT_INIT = (
    "ConstrainedTV-newton",
    "LowPatchRank-groups",
    "ChanVese",
    "PiecewiseSmooth",
    "FreeEndpointContours",
    "TVSoftmax",
    "PeronaMalik",
    "TV-chambolle",
)
# With these terms they refuse the data options, and say what to use. All others must honour them.
REFUSED_DATA_TERMS = {
    **dict.fromkeys(("GradientConstrainedTV", "TVHilbert", "LowPatchRank-bregman"), ("poisson",)),
    **dict.fromkeys(("BlindDeblur", "ConstrainedTV"), ("huber", "poisson")),
    "Restorer": ("huber",),
    "Ridge": ("poisson",),
    **dict.fromkeys(
        ("TV-chambolle", "NonconvexTV-shrinkage", "ConstrainedTV-newton", "GradientConstrainedTV-continuation"),
        ("l2", "huber", "poisson"),
    ),
}


# One of each family is enough for `make quick`.
QUICK = ("TV", "TGV", "NonconvexTV", "ChanVese")
MARKED = {name: [] if name in QUICK else [pytest.mark.slow] for name in [*LAYERS, *VARIANTS]}
# For costly promises that a variant keeps by the same code as its layer.
without_variants = pytest.mark.parametrize(
    "make",
    [pytest.param(name, marks=marks + [pytest.mark.thorough] * (name in VARIANTS)) for name, marks in MARKED.items()],
    indirect=True,
)


@pytest.fixture(params=[pytest.param(name, marks=marks) for name, marks in MARKED.items()])
def make(request):
    name = request.param.split("-")[0]

    def build(**options):
        options = {"iterations": 3} | SMALL.get(name, {}) | VARIANTS.get(request.param, {}) | options
        return getattr(tvtorch, name)(*STATED.get(request.param, tuple)(), **options)

    build.name = name
    build.variant = request.param
    return build


@pytest.fixture(params=DEVICES, autouse=True)
def device(request):
    if request.param == "cpu":
        yield "cpu"
        return
    if request.param == "other":
        with second_device.installed(), second_device.DEVICE:
            yield request.param
        return
    # A GPU adds in any order unless told not to, and these tests ask for equal bits.
    torch.use_deterministic_algorithms(True, warn_only=True)
    with torch.device(request.param):
        yield request.param
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def short_start(request, monkeypatch):
    """The automatic start of `FreeEndpointContours` is a solver of its own, and takes few steps here too."""
    if "real_depth" not in request.node.name:
        for name in ("_FIELD_STEPS", "_FIELD_INNER_STEPS"):
            monkeypatch.setattr(f"tvtorch.layers.segmentation.starts.{name}", 2)


def image_of(solution):
    """The image that depends on the parameters: for two-part decompositions that is the cartoon."""
    return solution.image if solution.cartoon is None else solution.image + solution.cartoon


def result(layer, x, **parameters):
    return image_of(layer.solve(x, **parameters))


def model_parameters(layer):
    return {name: slot.value() for name, slot in layer.parameter_slots().items() if slot.declaration.of_model}


def test_the_catalogue_is_complete():
    assert len(LAYERS) == 34


@pytest.mark.sample
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 7, 9), (2, 1, 17, 19), (0, 2, 5, 4)])
def test_any_shape_comes_back(make, shape):
    layer, x = make(), rand(*shape, dtype=torch.float32)
    solution, samples = layer.solve(x), shape[0] if len(shape) == 4 else 1
    assert solution.image.shape == shape and solution.image.dtype == x.dtype and solution.image.isfinite().all()
    assert torch.equal(layer(x), solution.image)
    assert solution.iterations.tolist() == [3] * samples and solution.converged.shape == (samples,)
    kernels = "triton" if x.is_cuda else "cpu"
    assert solution.backend in (kernels, "torch") and (solution.fallback is None) == (solution.backend == kernels)
    if make.variant != "Model-prior":
        energy = layer.energy(solution, x)
        assert energy.shape == (samples,) and energy.isfinite().all()
    if solution.cartoon is not None:
        close(solution.cartoon + solution.texture, solution.image, 1e-5)
    if make.name in SEGMENTERS:
        assert solution.edges.shape[-2:] == shape[-2:] and ((solution.edges >= 0) & (solution.edges <= 1)).all()


@pytest.mark.sample(12)
def test_nothing_is_kept_between_calls(make):
    used, a = make(), rand(1, 1, 6, 7)
    used(rand(1, 1, 6, 7))
    assert torch.equal(result(used, a), result(make(), a))


@pytest.mark.sample
@pytest.mark.filterwarnings("ignore::tvtorch.ConvergenceWarning", "ignore:.*NaN")
@pytest.mark.parametrize("options", [{}, {"tol": 2e-2, "iterations": 8}])
def test_samples_ignore_their_neighbours(make, options):
    layer, x = make(**options), rand(2, 1, 6, 7)
    x[0] *= 1000
    alone = layer.solve(x[1:])
    for neighbour in (1000.0, torch.nan):
        x[0, 0, 2, 3] = neighbour
        together = layer.solve(x)
        close(image_of(together)[1:], image_of(alone), 1e-8)
        assert together.iterations[1] == alone.iterations


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_on_flat_images(make, dtype):
    columns = torch.arange(8).expand(8, 8)
    x = torch.stack([columns * 0, columns * 0 + 1, columns > 3, columns % 2])[:, None].to(dtype).requires_grad_()
    layer = make(learn=True, iterations=12)
    output = result(layer, x)
    gradients = torch.autograd.grad((output * torch.randn_like(output)).sum(), [x, *layer.parameters()])
    assert output.isfinite().all() and all(gradient.isfinite().all() for gradient in gradients)


def test_zero_weight_returns_the_input(make):
    layer, x = make(), rand(2, 1, 6, 7, dtype=torch.float32).requires_grad_()
    slots = layer.parameter_slots()
    names = [key for key in ("weight", "length_weight", "sigma") if key in slots][:1]
    names = layer.strength_parameters if make.name == "Model" else names
    if not names:
        pytest.skip("has no weight")
    zero = torch.zeros((), requires_grad=True)
    output = layer(x, **dict.fromkeys(names, zero))
    assert all(g.isfinite().all() for g in torch.autograd.grad(output.square().sum(), [x, zero]))
    if make.name not in (*SEGMENTERS, "SemiBlindDeblur", "TVSoftmax"):
        close(output, x, 1e-5)


@without_variants
def test_a_vector_gives_one_value_per_sample(make):
    layer, x = make(), rand(3, 3, 3, 3)
    for name, value in model_parameters(layer).items():
        if value.ndim == 0:
            values = value.double() * torch.tensor([0.95, 1.0, 1.05])
            one_by_one = [result(layer, x[i : i + 1], **{name: values[i].item()}) for i in range(3)]
            close(result(layer, x, **{name: values}), torch.cat(one_by_one), 1e-8)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int32])
def test_integers_are_refused_with_the_remedy(make, dtype):
    with pytest.raises(TypeError, match=r"float\(\)"):
        make()(torch.zeros(4, 4, dtype=dtype))


@pytest.mark.sample(12)
def test_strides_do_not_matter_and_the_input_is_untouched(make):
    layer, x = make(), rand(2, 2, 6, 10)
    for view in (
        x[..., ::2],
        x.mT,
        x.contiguous(memory_format=torch.channels_last),
        x[:1, :1].expand(2, 2, 6, 10),
        x,
    ):
        before = view.clone()
        assert torch.equal(layer(view), layer(before.contiguous())) and torch.equal(view, before)


@pytest.mark.sample(24)
def test_transposing_the_input_transposes_the_result(make):
    if make.name in ("Restorer", "BlindDeblur"):
        pytest.skip("a trained network has no exact symmetry")
    layer, x = make(), rand(6, 11)
    close(result(layer, x.T).T, result(layer, x), 1e-8)


@pytest.mark.sample(12)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_computes_in_single(make, dtype):
    layer, x = make(), rand(6, 10, dtype=dtype)
    torch.testing.assert_close(layer(x), layer(x.float()).to(dtype), atol=0, rtol=0)


@pytest.mark.sample(12)
def test_autocast_changes_nothing(make, device):
    layer, x = make(learn=True), rand(1, 1, 6, 10, dtype=torch.float32).requires_grad_()
    with torch.autocast(device, torch.bfloat16):
        output = layer(x)
    output.sum().backward()
    assert torch.equal(output, layer(x)) and x.grad.isfinite().all()


def test_gradcheck_on_the_input_and_every_parameter(make):
    layer, x = make(), rand(1, 2, 5, 6).requires_grad_()
    values = {name: value.double().requires_grad_() for name, value in model_parameters(layer).items()}

    def run(x, *given):
        return result(layer, x, **dict(zip(values, given, strict=True)))

    assert torch.autograd.gradcheck(
        run, (x, *values.values()), eps=1e-7, atol=1e-5, rtol=1e-4, fast_mode=True, nondet_tol=1e-10
    )


@without_variants
def test_gradients_are_useful_at_a_real_depth(make):
    """An exact derivative may still be chaotic, or blind to a threshold. The slope over ±4% is neither."""
    clean = torch.cat([photo(size=20), photo(top=140, left=260, size=20)], 1 if make.name == "TVSoftmax" else 0)
    clean = clean + 0.5  # for the models of counts
    x = (clean + 0.1 * torch.randn_like(clean)).requires_grad_()
    layer = make(learn=True, iterations=20 if isinstance(make(), ConvexLayer | tvtorch.ConstrainedTV) else None)
    layer.iterations = {"GeneralizedTV": 8, "LowPatchRank": 5}.get(make.name, layer.iterations)
    layer.iterations = None if make.variant == "ConstrainedTV-newton" else layer.iterations
    slots = {name: slot for name, slot in layer.parameter_slots().items() if slot.is_learned and slot.shift.ndim == 0}

    def log_error(output):
        return (output - clean).square().mean().log()

    output, cotangent = layer(x), torch.randn_like(x)
    (passed,) = torch.autograd.grad(output, x, cotangent, retain_graph=True)
    # A segmenter sharpens a little, and to undo a blur is to amplify.
    assert passed.norm() < 5 * cotangent.norm() or make.name == "SemiBlindDeblur"
    gradients = torch.autograd.grad(log_error(output), [slot.shift for slot in slots.values()])
    for (name, slot), gradient in zip(slots.items(), gradients, strict=True):
        ends = []
        with torch.no_grad():
            for shift in (0.04, -0.04, 0.0):
                slot.shift.fill_(shift)
                ends += [log_error(layer(x))] if shift else []
        slope = (ends[0] - ends[1]) / 0.08
        # 0.15 is 0.05 dB over that range. Where a model is not convex, one edge that flips is worth more.
        allowed = (0.15 if layer.has_minimiser else 0.35) + 0.2 * slope.abs()
        # Of a discrete parameter `fit` warns, and its gradient need only be tame.
        allowed += slope.abs() * (name in layer.discrete_parameters)
        assert (gradient - slope).abs() < allowed, name


@pytest.mark.sample(6)
def test_second_derivatives_are_finite(make):
    # From a side of 23 on, the level-set models run in traced kernels.
    side = 24 if make.variant in SEGMENTERS else 5
    x = rand(1, 2 if make.name == "TVSoftmax" else 1, side, side).requires_grad_()
    (gradient,) = torch.autograd.grad(result(make(iterations=4), x).square().sum(), x, create_graph=True)
    assert torch.autograd.grad(gradient.square().sum(), x)[0].isfinite().all()


@pytest.mark.sample(24)
def test_checkpointing_gives_the_same_gradient(make):
    x, gradients = rand(1, 1, 6, 7).requires_grad_(), []
    for grad in ("unroll", "checkpoint"):
        layer = make(learn=True, iterations=5, grad=grad)
        gradients.append(torch.autograd.grad(result(layer, x).square().sum(), [x, *layer.parameters()]))
    torch.testing.assert_close(*gradients)


@pytest.mark.sample(12)
def test_training_steps_work_and_values_stay_valid(make):
    layer = make(learn=True)
    optimizer = torch.optim.SGD(layer.parameters(), 1e6)
    for _ in range(3):
        optimizer.zero_grad()
        result(layer, rand(1, 1, 6, 7, dtype=torch.float32)).square().sum().backward()
        optimizer.step()
        for name, value in model_parameters(layer).items():
            assert value.isfinite().all() and not layer.parameter_slots()[name].declaration.range.excludes(value).any()


@pytest.mark.sample(24)
def test_round_trips_keep_learned_values(make):
    learning, fixed, back, x = make(learn=True), make(), make(learn=True), rand(6, 7)
    # With one class, a softmax depends on nothing.
    x = rand(2, 6, 7) if make.name == "TVSoftmax" else x
    for shift in learning.parameters():
        shift.data += 0.1 * torch.randn_like(shift)
    torch.save(learning.state_dict(), buffer := io.BytesIO())
    fixed.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    back.load_state_dict(fixed.state_dict())
    expected = result(learning, x)
    assert not list(fixed.parameters()) and not torch.equal(expected, result(make(), x))
    for other in (fixed, back, copy.deepcopy(learning), pickle.loads(pickle.dumps(learning))):
        close(result(other, x), expected, 1e-12)


def test_a_warm_start_goes_on_exactly(make):
    if make.name in ("Restorer", "BlindDeblur"):
        # Its stages depend on their number, and steps beyond them repeat the last.
        layer, x = make(), rand(2, 1, 6, 7)
        solver = layer.make_solver(layer.bind(x, None, {}))
        state = functools.reduce(lambda state, _: solver.step(state), range(6), solver.initial())
        return close(result(layer, x, state=layer.solve(x).state), solver.image(state))
    if make.name == "GraduatedNonconvexity":
        first, whole = make(iterations=10), make(iterations=20)
    else:
        first, whole = make(), make(iterations=6)
    x = rand(2, 1, 6, 7)
    close(result(first, x, state=first.solve(x).state), result(whole, x), 1e-9)


@pytest.mark.sample(12)
def test_gradients_flow_through_a_state_only_when_asked(make):
    layer, first, second = make(iterations=2), rand(1, 1, 5, 6).requires_grad_(), rand(1, 1, 5, 6)

    def resumed(x, detach_state=False):
        # The data differs, so the schedule restarts however little x moves.
        return result(layer, second, state=layer.solve(x, detach_state=detach_state).state)

    assert not resumed(first, detach_state=True).requires_grad
    assert torch.autograd.gradcheck(resumed, first, eps=1e-7, atol=1e-5, rtol=1e-4, fast_mode=True, nondet_tol=1e-10)


def test_init_is_where_it_starts_or_is_refused(make):
    layer, x, init = make(iterations=1), rand(2, 1, 5, 6), rand(2, 1, 5, 6).requires_grad_()
    if make.name in WITHOUT_INIT or make.variant in WITHOUT_INIT:
        with pytest.raises(ValueError, match="init="):
            layer(x, init=init)
        return
    if make.name == "DataConsistency":
        # It is exact without one, and its gradient is the minimiser's.
        layer.inner_iterations, operator = 1, Blur(rand(3, 2))
        assert not torch.allclose(layer(x, operator, init=init), layer(x, operator))
        return
    assert torch.autograd.grad(result(layer, x, init=init).square().sum(), init)[0].any()
    assert torch.autograd.gradcheck(
        lambda v: result(layer, x, init=v), init, eps=1e-7, atol=1e-5, rtol=1e-4, fast_mode=True, nondet_tol=1e-10
    )
    with torch.no_grad():
        by_kernel = result(layer, x, init=init)
    close(by_kernel, result(layer, x, init=init), 1e-8)


@pytest.mark.sample(12)
def test_every_parameter_may_have_one_value_per_step(make):
    layer, x = make(), rand(2, 1, 6, 7)
    values = model_parameters(layer)
    constant = {name: PerIteration([value] * 3) for name, value in values.items()}
    close(result(layer, x, **constant), result(layer, x, **values))
    name = next(iter(values))
    steps = (values[name] * torch.tensor([1.05, 1.0, 0.95])).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda given: result(layer, x, **{name: PerIteration(given)}), steps, eps=1e-7, atol=1e-5, fast_mode=True
    )


@pytest.mark.sample(24)
def test_a_layer_is_a_proximal_map_for_deepinv(make):
    layer, x = make(), rand(2, 1, 6, 7)
    slots = layer.parameter_slots()
    halved = {name: slots[name].value(x) / 2 for name in layer.strength_parameters if name in slots}
    close(layer.prox(x, None, gamma=0.5), layer(x, **halved))


def test_every_option_is_in_the_signature_and_the_help(make):
    kind = type(make())
    parameters = inspect.signature(kind).parameters
    assert {"learn", "iterations", "tol", "grad", "backend"} <= set(parameters) and "options" not in parameters
    options = {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert all(len(re.findall(rf"(?m)^    {name}: ", kind.__doc__)) == 1 for name in options)
    for name, parameter in parameters.items():
        if isinstance(parameter.default, str):
            assert re.search(rf"Literal\[[^]]*{parameter.default!r}", str(parameter.annotation)), name
    # What the signature shows as defaults is what leaving them out gives.
    if kind is not tvtorch.Model:
        assert repr(kind(**{name: p.default for name, p in options.items()})) == repr(kind())


@pytest.mark.sample(12)
def test_the_callback_sees_every_iterate(make):
    layer, x, seen = make(grad="checkpoint", learn=True), rand(6, 7), []
    solution = layer.solve(x, callback=lambda index, now: seen.append((index, now.image)))
    solution.image.sum().backward()
    assert [index for index, _ in seen] == [1, 2, 3]
    close(seen[-1][1], layer(x), 1e-9)


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_tolerance_stops_early_or_warns(make):
    x = rand(2, 2 if make.name == "TVSoftmax" else 1, 6, 7)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tvtorch.ConvergenceWarning)
        solution = make(tol=0.9, iterations=50).solve(x)
    assert solution.converged.all() and (solution.iterations < 50).all()
    for data in (x, x * torch.nan):
        with pytest.warns(tvtorch.ConvergenceWarning, match="2 of 2 samples"):
            assert not make(tol=1e-30, iterations=1).solve(data).converged.any()


def test_operators_are_honoured_or_refused(make):
    layer, x, known = make(learn=True), rand(2, 1, 6, 7), rand(6, 7) > 0.3
    operator = Mask(known) @ Blur(rand(3, 2))
    if make.name in WITHOUT_OPERATORS or make.variant in WITHOUT_OPERATORS:
        with pytest.raises(ValueError, match="operator"):
            layer(x, operator)
        return
    output = layer(torch.where(known, x, torch.nan), operator)
    output.sum().backward()
    assert torch.equal(output, layer(x, operator)) and all(p.grad.isfinite().all() for p in layer.parameters())
    assert not torch.allclose(output, layer(x))


def test_a_nonlinear_measurement_is_honoured_or_refused(make):
    layer, x = make(iterations=8), rand(2, 1, 6, 7)
    try:
        output = layer(x + 10, Nonlinear(lambda u: u + 10), init=x)
    except ValueError as error:
        assert re.search("Nonlinear|takes no operator", str(error))
        assert make.variant not in ("TV", "TGV", "Ridge", "Model-energy")
    else:
        assert (output - x).abs().max() < 1


def test_convex_layers_report_a_residual_that_falls(make):
    layer, x = make(), rand(2, 1, 6, 7)
    is_convex = isinstance(layer, ConvexLayer | tvtorch.ConstrainedTV | tvtorch.GeneralizedTV)
    others = ("Model-prior", "LowPatchRank-bregman", "LowPatchRank-groups", "GradientConstrainedTV-continuation")
    if not is_convex or make.variant in others:
        pytest.skip("has no minimiser to measure against")
    early, late = (make(iterations=depth).solve(x).residual for depth in (1, 60))
    assert early.shape == (2,) and (late <= early / 2).all()


@pytest.mark.sample
@pytest.mark.parametrize("fidelity", ["l2", "huber", "poisson"])
def test_data_options_are_honoured_or_refused(make, fidelity):
    x, trust = rand(2, 1, 6, 7), rand(6, 7) * (rand(6, 7) > 0.2)
    options = {"data_weight": trust.requires_grad_(), "bounds": (0.3, 0.6), "background": 0.05}
    if not isinstance(make(), RestorationLayer):
        with pytest.raises(TypeError, match="data_weight"):
            make()(x, **options)
        return
    refused = REFUSED_DATA_TERMS.get(make.variant, REFUSED_DATA_TERMS.get(make.name, ()))
    with pytest.raises(ValueError, match="use ") if fidelity in refused else contextlib.nullcontext():
        layer = make(fidelity=fidelity)
        solution = layer.solve(torch.where(trust > 0, x, torch.nan), **options)
    if fidelity in refused:
        return
    image = layer.minimised(solution)
    close(image, layer.minimised(layer.solve(x, **options)))
    assert 0.3 <= image.min() <= image.max() <= 0.6
    assert torch.autograd.grad(image.square().sum(), trust)[0].isfinite().all()


def test_an_unknown_boundary_keeps_the_size(make):
    if make.name in WITHOUT_OPERATORS or make.variant in WITHOUT_OPERATORS:
        pytest.skip("takes no operator")
    x = rand(6, 7)
    solution = make().solve(x, Blur(rand(3, 2), "unknown"))
    assert solution.image.shape == x.shape and (solution.texture is None or solution.texture.shape == x.shape)


def test_wrong_arguments_raise_at_once(make):
    for options in (
        {"iterations": 0},
        {"tol": -1},
        {"grad": "magic"},
        {"backend": "cuda"},
        {"learn": ["nothing"]},
        {"colour": 1},
    ):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            make(**options)
    layer, x = make(), rand(2, 1, 4, 4)
    name = next(name for name in model_parameters(layer) if name != "patch_logits")
    for parameters in ({name: -1.0}, {name: torch.full((5,), 0.5)}, {"nothing": 1.0}):
        with pytest.raises((ValueError, TypeError), match=next(iter(parameters))):
            layer(x, **parameters)
    with pytest.raises(ValueError, match=r"\(2, 1, 4, 4, 1\)"):
        layer(x[..., None])


def single_step(layer):
    """Operations on tensors without data are slow, and a second step repeats the first."""
    layer.iterations = 1
    if hasattr(layer, "inner_iterations"):
        layer.inner_iterations = 1
    return layer


@without_variants
def test_meta_tensors_run_forward_and_backward_and_need_no_double_precision(make, monkeypatch):
    monkeypatch.setattr("tvtorch._utils.devices._WITHOUT_DOUBLE", ("meta",))
    layer, x = single_step(make(learn=True)), torch.empty(2, 1, 9, 8, device="meta", requires_grad=True)
    with Watch() as watch:
        output = layer.to("meta").solve(x).image
        output.sum().backward()
    assert output.is_meta and x.grad.shape == x.shape and watch.counts["doubles"] == 0


@needs_recent_torch
def test_a_layer_left_on_the_cpu_never_waits_for_a_gpu_and_copies_only_its_arrays(make):
    if make.variant in ("Model-energy", "Model-composite"):
        pytest.skip("autograd, which finds its slope, needs a real GPU")
    layer = single_step(make()).cpu()
    arrays = sum(value.ndim > 0 for key, value in layer.state_dict().items() if not key.endswith("_shift"))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad(), Watch() as watch:
        output = layer(torch.empty(2, 1, 9, 8, device="cuda"))
    assert output.device.type == "cuda" and output.shape == (2, 1, 9, 8)
    assert watch.counts["waits"] == 0 and watch.counts["copies"] <= arrays


@pytest.mark.sample(16)
def test_torch_func_agrees_with_autograd(make):
    # Under a transform Newton's systems are solved by multigrid, so the two agree only once converged.
    layer, x = make(iterations=10 if make.name == "GeneralizedTV" else 2), rand(2, 1, 5, 6).requires_grad_()
    (expected,) = torch.autograd.grad(layer(x).square().sum(), x)
    close(torch.func.vmap(torch.func.grad(lambda sample: layer(sample).square().sum()))(x), expected, 1e-5)


@pytest.mark.sample(12)
def test_inference_mode_and_image_subclasses(make):
    layer, x = make(learn=True), rand(3, 6, 7)
    with torch.inference_mode():
        inferred = layer(tv_tensors.Image(x))
    close(inferred.as_subclass(torch.Tensor), layer(x), 1e-9)
    assert repr(layer).startswith(make.name) and "(learned)" in repr(layer)


@pytest.mark.parametrize("name", LAYERS)
def test_stored_state_dicts_load(name, device):
    files = sorted(ROOT.glob("tests/fixtures/state_dicts_*.pt"))
    (stored,) = [
        layers[name] for file in files if name in (layers := torch.load(file, map_location=device, weights_only=True))
    ]
    for layer in (getattr(tvtorch, name)(), getattr(tvtorch, name)(learn=True)):
        layer.load_state_dict(stored["state"])
        for key, value in stored["values"].items():
            close(getattr(layer, key), value, 1e-6)

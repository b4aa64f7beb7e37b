"""The list of things to check. Each case computes the same values from the same inputs wherever it runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _api as api
from .. import filters, learning, losses, metrics
from .. import operators as ops
from ..modeling.options import Backend

# Wider and higher than two tiles of any GPU kernel, and no multiple of one.
_PICTURES = (2, 1, 101, 135)
_COLOUR = (2, 3, 101, 135)
_SQUARE = (2, 1, 70, 70)
_VOLUME = (1, 1, 19, 21, 70)
_SERIES = (1, 8, 40, 45)
_FEATURE_MAPS = (2, 32, 7, 7)
_SIGNAL = (2, 2, 3000)
# For Newton's method, which has no tiles and is slow.
_SMALL = (2, 1, 20, 27)
# Beyond these, the DCT is an FFT and no product, and `Restorer` works in pieces.
_LONG = (1, 1, 12, 2100)
_LARGE = (1, 1, 530, 520)
# More steps than one launch of any kernel takes.
_DEPTH = 11
# These have inner iterations, or a network, in each step.
_FEWER_STEPS = 3
_NOISE = 0.05
# Hard problems take thousands of steps. Their reference is twenty times as accurate as a default call.
_HARD = (2, 1, 48, 48)
_TIGHT: dict[str, Any] = {"tol": 1e-4, "iterations": 100_000}


class CaseOutput(NamedTuple):
    values: Sequence[Tensor]
    gradients: Sequence[Tensor] = ()
    backend: str = "torch"


@dataclass(frozen=True)
class Setting:
    """Where and how a case runs."""

    device: torch.device
    dtype: torch.dtype
    backend: Backend

    def placed(self, x: Tensor) -> Tensor:
        dtype = self.dtype.to_complex() if x.is_complex() else self.dtype if x.is_floating_point() else x.dtype
        return x.to(self.device, dtype)

    def random(self, *shape: int) -> Tensor:
        return self.placed(torch.rand(shape, generator=torch.Generator().manual_seed(len(shape)), device="cpu"))

    def scene(self, shape: Sequence[int], noise: float = _NOISE) -> Tensor:
        """Positive values with edges, slopes and noise, unlike in each sample and channel."""
        axes = torch.meshgrid(*(torch.arange(n, device="cpu") for n in shape), indexing="ij")
        waves = sum((torch.sin(axis / (5 + 2 * index) + index) for index, axis in enumerate(axes)), torch.zeros(()))
        grain = torch.randn(tuple(shape), generator=torch.Generator().manual_seed(0), device="cpu")
        return self.placed((0.4 + 0.3 * (waves.sin() > 0) + 0.05 * waves + noise * grain).clamp(min=0.01))


class Case(NamedTuple):
    """Attributes:
    has_network: whether it runs convolutions, which a GPU may round to TF32.
    needs: a package without which it is skipped.
    minimiser: for a default call, the run to a tight tolerance that it is held to, in place of itself.
    """

    name: str
    run: Callable[[Setting], CaseOutput]
    has_network: bool = False
    needs: str | None = None
    minimiser: Callable[[Setting], CaseOutput] | None = None


def _differentiated(value: Tensor, inputs: Sequence[Tensor], backend: str = "torch") -> CaseOutput:
    probe = torch.arange(value.numel(), device=value.device).remainder(7).view(value.shape) / 7 - 0.3
    gradients = torch.autograd.grad((value * probe).real.sum(), inputs, allow_unused=True, materialize_grads=True)
    return CaseOutput([value], gradients, backend)


def _layer(
    kind: Callable[..., api.Layer],
    shape: Sequence[int] = _PICTURES,
    operator: Callable[[Setting], ops.Operator] | None = None,
    inputs: Callable[[Setting], dict[str, Any]] = lambda setting: {},
    **options: Any,
) -> Callable[[Setting], CaseOutput]:
    def run(setting: Setting) -> CaseOutput:
        layer = kind(**{"iterations": _DEPTH, "learn": True, "backend": setting.backend} | options).to(setting.device)
        measure = None if operator is None else operator(setting)
        data = setting.scene(shape) if measure is None else measure(setting.scene(shape))
        data = data.detach().requires_grad_()
        solution = layer.solve(data, measure, **inputs(setting))
        image = solution.image if solution.cartoon is None else solution.image + solution.cartoon
        return _differentiated(image, [data, *layer.parameters()], solution.backend)

    return run


def _function(function: Callable[..., Tensor], shape: Sequence[int] = _PICTURES) -> Callable[[Setting], CaseOutput]:
    def run(setting: Setting) -> CaseOutput:
        x = setting.scene(shape).requires_grad_()
        return _differentiated(function(x, setting), [x])

    return run


def _without_gradients(function: Callable[..., Tensor], shape: Sequence[int]) -> Callable[[Setting], CaseOutput]:
    def run(setting: Setting) -> CaseOutput:
        with torch.no_grad():
            return CaseOutput([function(setting.scene(shape), setting)])

    return run


def _holes(setting: Setting) -> ops.Operator:
    return ops.Mask(setting.random(*_PICTURES[2:]) > 0.4)


def _blur(boundary: str, setting: Setting) -> ops.Operator:
    return ops.Blur(setting.placed(ops.motion_kernel(7, 30)), boundary)


def _coils(setting: Setting) -> ops.Operator:
    maps = torch.polar(0.5 + setting.random(1, 4, 1, _PICTURES[3]), setting.random(1, 4, _PICTURES[2], 1))
    return ops.FourierSampling(setting.random(_PICTURES[3]) > 0.5) @ ops.Multiply(maps)


def _scanner(setting: Setting) -> ops.Radon:
    return ops.Radon(range(0, 360, 7), _SQUARE[-1], offset=1.5, source_distance=200.0, detector_distance=50.0)


def _sparse(setting: Setting) -> ops.Operator:
    pixels = math.prod(_PICTURES[2:])
    rows = torch.arange(3 * pixels, device="cpu") // 6
    columns = torch.arange(3 * pixels, device="cpu") * 7 % pixels
    entries = torch.sparse_coo_tensor(torch.stack([rows, columns]), (1 + columns % 3) / 9, check_invariants=True)
    return ops.Matrix(entries, _PICTURES[2:]).to(setting.device)


_OPERATORS: dict[str, Callable[[Setting], ops.Operator]] = {
    "Mask": _holes,
    **{f"Blur, {boundary}": partial(_blur, boundary) for boundary in ("reflect", "periodic", "unknown")},
    "Downsample": lambda setting: ops.Downsample(3) @ ops.Blur(setting.random(3, 4), "valid"),
    "FourierSampling, coils": _coils,
    "Matrix, sparse": _sparse,
    "Matrix, dense": lambda setting: ops.Matrix(setting.random(40, math.prod(_PICTURES[2:])) / 100, _PICTURES[2:]),
    "FunctionOperator": lambda setting: ops.FunctionOperator(lambda x: (x + x.roll(2, -1)) / 2),
}
_TRANSFORMS: dict[str, Callable[[Setting], ops.Operator]] = {
    "Gradient": lambda setting: ops.Gradient(),
    "Hessian": lambda setting: ops.Hessian(),
    "Differences": lambda setting: ops.Differences({"xx": 1, "yy": 1}),
    "FilterBank": lambda setting: ops.FilterBank(setting.random(4, 3, 3)),
    "Stack": lambda setting: ops.Stack(_holes(setting), _blur("reflect", setting)),
    "Wavelets": lambda setting: ops.Wavelets("db2", 2),
    "WaveletPackets": lambda setting: ops.WaveletPackets("db2", 2),
}
_NETWORKS = (api.Restorer, api.BlindDeblur, api.ReweightedFilterBank)


def _layers() -> Iterator[Case]:
    for name in api.__all__:
        kind = getattr(api, name)
        if isinstance(kind, type) and issubclass(kind, api.Layer) and kind not in (api.Layer, api.Model):
            is_nested = kind in _NETWORKS or "inner_iterations" in kind.described_options
            shape = _COLOUR if kind is api.TVSoftmax else _PICTURES
            # Left to itself, it takes another solver on the CPU than elsewhere.
            solver: dict[str, Any] = {"solver": "admm"} if kind is api.GeneralizedTV else {}
            run = _layer(kind, shape, iterations=_FEWER_STEPS if is_nested else _DEPTH, **solver)
            yield Case(name, run, has_network=kind in _NETWORKS)

    def stated(**options: Any) -> api.Layer:
        parts = api.Regularizer(ops.Gradient(), "l2", 0.05), api.Regularizer(ops.Hessian(), "l1", 0.02)
        return api.Model(*parts, **options)

    def smooth(**options: Any) -> api.Layer:
        energy = api.Energy(lambda u: (10 * u.diff()).square().log1p().flatten(1).sum(1), 0.003)
        return api.Model(energy, api.Regularizer(ops.Gradient(), "l2", 0.02), **options)

    yield Case("Model", _layer(stated))
    yield Case("Model with an Energy", _layer(smooth))


def _variants() -> Iterator[Case]:
    """Options that take another kernel or another path."""
    yield Case("TV, weight map", _layer(api.TV, inputs=lambda setting: {"weight": setting.random(*_PICTURES) / 10}))
    yield Case("TV, coupled", _layer(api.TV, _COLOUR, channels="coupled"))
    yield Case("TV, anisotropic, bounds", _layer(api.TV, norm="anisotropic", bounds=(0.3, 0.7)))
    yield Case("TV, periodic", _layer(api.TV, boundary="periodic"))
    yield Case("TV, tol", _layer(api.TV, tol=0.01, iterations=200))
    yield Case("TV, checkpoint", _layer(api.TV, operator=partial(_blur, "reflect"), grad="checkpoint"))
    yield Case("TV, l1", _layer(api.TV, fidelity="l1", weight=0.6))
    for fidelity in ("huber", "poisson"):
        yield Case(f"TV, {fidelity}", _layer(api.TV, fidelity=fidelity))
    yield Case("TV, poisson, blur", _layer(api.TV, operator=partial(_blur, "reflect"), fidelity="poisson"))
    yield Case("TV, volume", _layer(api.TV, _VOLUME, spatial_dims=3))
    yield Case("TV, signal", _layer(api.TV, _SIGNAL, spatial_dims=1))
    yield Case("GeneralizedTV, Newton", _layer(api.GeneralizedTV, _SMALL, solver="primal-dual-newton", iterations=16))
    yield Case("TV under Radon", _layer(api.TV, _SQUARE, _scanner, weight=1.0))
    yield Case("TV, init", _layer(api.TV, inputs=lambda setting: {"init": setting.random(*_PICTURES)}))
    yield Case("DataConsistency, coils", _layer(api.DataConsistency, operator=_coils, iterations=2))
    yield Case("MeyerTV, long", _layer(api.MeyerTV, _LONG))
    yield Case("Nonlinear, inverted by TV", _layer(api.TV, operator=lambda setting: ops.Nonlinear(torch.sinh)))
    yield Case("TGV, blur", _layer(api.TGV, operator=partial(_blur, "periodic")))
    for name, operator in _OPERATORS.items():
        yield Case(f"TV under {name}", _layer(api.TV, operator=operator))
    for name in ("Mask", "Blur, unknown", "FourierSampling, coils"):
        run = _layer(api.Restorer, operator=_OPERATORS[name], sigma=_NOISE, iterations=_FEWER_STEPS)
        yield Case(f"Restorer under {name}", run, has_network=True)
    yield Case("Restorer, colour", _layer(api.Restorer, _COLOUR, iterations=_FEWER_STEPS), has_network=True)
    counts = _layer(api.Restorer, operator=_OPERATORS["Blur, unknown"], fidelity="poisson", iterations=_FEWER_STEPS)
    yield Case("Restorer, poisson, blur", counts, has_network=True)
    yield Case("Restorer, volume", _layer(api.Restorer, _VOLUME, spatial_dims=3, iterations=1), has_network=True)


def _default_call(
    name: str,
    kind: Callable[..., api.Layer],
    shape: Sequence[int] = _HARD,
    operator: Callable[[Setting], ops.Operator] | None = None,
    **options: Any,
) -> Case:
    """A call with an open depth, and the gradients of its squared error."""

    def run(setting: Setting, **depth: Any) -> CaseOutput:
        layer = kind(learn=True, backend=setting.backend, **options, **depth).to(setting.device)
        measure = None if operator is None else operator(setting)
        data = (setting.scene(shape) if measure is None else measure(setting.scene(shape))).detach().requires_grad_()
        solution = layer.solve(data, measure)
        error = (solution.image - setting.scene(shape, noise=0)).abs().square().sum()
        return CaseOutput([solution.image], torch.autograd.grad(error, [data, *layer.parameters()]), solution.backend)

    return Case(f"{name}, to its minimiser", run, minimiser=partial(run, **_TIGHT))


def _wide_hole(setting: Setting) -> ops.Operator:
    return ops.Mask(setting.placed(torch.nn.functional.pad(torch.zeros(28, 28, device="cpu"), (10,) * 4, value=1)))


def _lines(setting: Setting) -> ops.Operator:
    is_central = setting.placed((torch.arange(_HARD[-1], device="cpu") - _HARD[-1] // 2).abs() < 3)
    return ops.FourierSampling((setting.random(_HARD[-1]) < 0.35) | is_central, real=True)


def _few_angles(setting: Setting) -> ops.Operator:
    return ops.Radon(range(0, 180, 9), _HARD[-1])


def _default_calls() -> Iterator[Case]:
    yield _default_call("TV", api.TV)
    yield _default_call("TV, heavy weight", api.TV, weight=1.0)
    yield _default_call("TV, signal", api.TV, (2, 1, 400), weight=2.0, spatial_dims=1)
    yield _default_call("TV, wide hole", api.TV, operator=_wide_hole, weight=0.05)
    yield _default_call("TV, MRI", api.TV, operator=_lines, weight=0.02)
    yield _default_call("TV, CT", api.TV, operator=_few_angles, weight=0.5)
    yield _default_call("HybridTV", api.HybridTV)
    yield _default_call("TGV", api.TGV)
    yield _default_call("Ridge", api.Ridge, sigma=0.07)
    yield _default_call("ConstrainedTV", api.ConstrainedTV, sigma=0.07)
    yield _default_call("DataConsistency, CT", api.DataConsistency, operator=_few_angles, weight=1e-3)


def _there_and_back(make: Callable[[Setting], ops.Operator], x: Tensor, setting: Setting) -> Tensor:
    operator = make(setting)
    return operator.adjoint(operator(x))


def _operators() -> Iterator[Case]:
    for name, make in (_OPERATORS | _TRANSFORMS).items():
        shape = (2, 1, 96, 128) if "Wavelet" in name else _PICTURES
        yield Case(name, _function(partial(_there_and_back, make), shape))
    yield Case("Radon", _function(partial(_there_and_back, _scanner), _SQUARE))
    yield Case("Radon, fbp", _function(lambda x, setting: _scanner(setting).fbp(_scanner(setting)(x)), _SQUARE))
    yield Case("dct", _function(lambda x, setting: ops.dct(x)))
    yield Case("idct, long", _function(lambda x, setting: ops.idct(x), _LONG))


def _fitted(x: Tensor, setting: Setting) -> Tensor:
    layer = api.TV(0.3, learn=True, iterations=_DEPTH, backend=setting.backend).to(setting.device)
    with torch.enable_grad():
        learning.fit(layer, (x, setting.scene(x.shape, noise=0)), steps=_FEWER_STEPS, progress=False)
    return layer.weight + 0


def _with_maps(x: Tensor, setting: Setting) -> Tensor:
    model = learning.WeightMaps(api.TV(iterations=_DEPTH, backend=setting.backend))
    return model.to(setting.device)(x, sigma=_NOISE)


def _restored_on_an_offset(x: Tensor, setting: Setting) -> Tensor:
    return api.Restorer(_NOISE, iterations=1).to(setting.device)(x + 100) - 100


_COMMANDS: dict[str, Callable[..., Tensor]] = {
    "denoise": lambda x, setting: api.denoise(x),
    "deblur": lambda x, setting: api.deblur(x, "gaussian:1.2"),
    "deblur, blind": lambda x, setting: api.deblur(_blur("reflect", setting)(x[:1]), kernel_size=11),
    "inpaint": lambda x, setting: api.inpaint(x, setting.random(*x.shape[2:]) > 0.7),
    "upscale": lambda x, setting: api.upscale(x[:1, :, :40, :50], 2),
    "decompose": lambda x, setting: api.decompose(x).cartoon,
    "segment": lambda x, setting: api.segment(x).mask.float(),
}


def _functions() -> Iterator[Case]:
    for name in filters.__all__:
        run = _function(lambda x, setting, name=name: getattr(filters, name)(x))
        yield Case(f"filters.{name}", run, needs="kornia" if name == "bilateral" else None)
    for name in metrics.__all__:
        yield Case(f"metrics.{name}", _function(lambda x, setting, name=name: getattr(metrics, name)(x, x.flip(0))))
    yield Case("losses.TVLoss", _function(lambda x, setting: losses.TVLoss()(x, mask=x > 0.35)))
    yield Case("losses.HessianTVLoss", _function(lambda x, setting: losses.HessianTVLoss()(x)))
    yield Case("losses.RegionLoss", _function(lambda x, setting: losses.RegionLoss()(x.softmax(1), x), _COLOUR))
    yield Case("TVBlock", _function(lambda x, setting: learning.TVBlock(3, backend=setting.backend)(x), _COLOUR))
    small_maps = _function(lambda x, setting: learning.TVBlock(x.shape[1], backend=setting.backend)(x), _FEATURE_MAPS)
    yield Case("small feature maps", small_maps)
    # Without `solve` it needs no state, and takes another kernel.
    softmax = _function(lambda x, setting: api.TVSoftmax(0.1, iterations=_DEPTH, backend=setting.backend)(x), _COLOUR)
    yield Case("TVSoftmax, called", softmax)
    yield Case("WeightMaps", _function(_with_maps), has_network=True)
    yield Case("fit", _without_gradients(_fitted, _PICTURES))
    yield Case("Restorer, large, on an offset", _without_gradients(_restored_on_an_offset, _LARGE), has_network=True)

    def denoised(model: Any, x: Tensor, setting: Setting) -> Tensor:
        return api.Denoiser(model).to(setting.device)(x)

    def in_tiles(x: Tensor, setting: Setting) -> Tensor:
        return api.tiled(api.TV(iterations=_DEPTH, backend=setting.backend), x, tile=64, overlap=16)

    yield Case("Denoiser, tv", _without_gradients(partial(denoised, "tv"), _COLOUR), has_network=True)
    yield Case("Denoiser, learned", _without_gradients(partial(denoised, "learned"), _COLOUR), has_network=True)
    yield Case("estimate_noise", _without_gradients(lambda x, setting: api.estimate_noise(x).sigma, _COLOUR))
    for name, function in _COMMANDS.items():
        yield Case(name, _without_gradients(function, _PICTURES), has_network=True)
    in_series = _without_gradients(lambda x, setting: api.Denoiser(series=True).to(setting.device)(x), _SERIES)
    yield Case("Denoiser, series", in_series, has_network=True)
    yield Case("tiled", _without_gradients(in_tiles, _PICTURES))


def cases() -> list[Case]:
    return [*_layers(), *_variants(), *_default_calls(), *_operators(), *_functions()]

"""Denoising with the parameters chosen from the image."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Final, Literal, NamedTuple, Unpack, get_args

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import Array
from .._utils.checks import choice, count
from .._utils.devices import default_device
from .._utils.extras import require
from .._utils.internals import is_exporting
from .._utils.meta import restore_from_meta, send_to_meta
from .._utils.parameters import NON_NEGATIVE, Declaration, Extent, freeze
from .._utils.tensors import is_plain, is_transformed, leaves, tree_map
from .._utils.tracing import as_leaf
from ..layers.decomposition.patch_rank import LowPatchRank
from ..layers.dictionary import DictionaryTV
from ..layers.higher_order import TGV, HybridTV
from ..layers.nonconvex import NonconvexHybridTV
from ..layers.nonlocal_tv import NonlocalTV
from ..layers.restorer.layer import Restorer
from ..layers.restorer.levels import noise_in_image
from ..layers.tv import TV
from ..modeling.call import Call, full_precision
from ..modeling.choices import StoresChoices
from ..modeling.layer import Layer
from ..modeling.options import GridOptions
from ..modeling.precision import is_extreme
from ..modeling.prior import NoiseAware
from ..operators.stencil import Grid
from ..problems.observation import Observation
from ..solution import Findings, RestorationWarning, Solution, State
from .map_denoiser import MapDenoiser, shipped
from .noise.impulses import Policy
from .noise.model import Family
from .pipeline import LARGEST_TRIED_WHOLE, Pipeline, decide
from .restore.classical import Classical
from .restore.learned import Learned
from .restore.plans import Method
from .restore.prior import Prior
from .series import denoise_series
from .tiling.blending import blended
from .tiling.lazy import is_lazy
from .tiling.tiles import Marked, Tiling, as_tensor, dtype_of

MODELS: dict[str, Callable[..., Layer]] = {
    "tv": TV,
    "tgv": TGV,
    "hybrid": HybridTV,
    "nonconvex": NonconvexHybridTV,
    # Tuned on training photographs. A wider search finds more patches that only seem alike.
    "nonlocal": partial(
        NonlocalTV, weight=0.037, h=0.115, patch_size=11, patch_sigma=3.9, search_size=7, prefilter=1.35
    ),
    "dictionary": DictionaryTV,
    "patch-rank": partial(LowPatchRank, texture_weight=0.075),
}
LEARNED: Final = "learned"
ModelName = Literal["tv", "tgv", "hybrid", "nonconvex", "nonlocal", "dictionary", "patch-rank", "learned"]
# The options that leave the shipped weights valid.
_LEARNED_OPTIONS = ("learn", "iterations", "grad", "backend", "spatial_dims")
_CHOICES = {"impulses": get_args(Policy), "noise": get_args(Family), "series": (False, True)}
_TAKES_NO_OPERATOR = (
    "Denoiser is called as (x, sigma), and takes no operator; for (y, operator) use Restorer or TV, "
    "or tvtorch.deblur, inpaint or upscale, which also choose their parameters"
)
_SIGMA = Declaration(NON_NEGATIVE, Extent.PIXEL, of_model=True)


def _learned_model(options: dict[str, Any]) -> MapDenoiser:
    for name in options:
        choice("an option of the learned model", name, _LEARNED_OPTIONS)
    if options.get("spatial_dims", 2) != 2:
        raise ValueError(f"the learned model is 2-D only; for spatial_dims={options['spatial_dims']} use 'tv' or 'tgv'")
    model = shipped()
    if not choice("learn", options.pop("learn", False), (False, True)):
        freeze(model.network)
    given = {name: value for name, value in options.items() if value is not None}
    model.layer = HybridTV(**{"norm": "anisotropic", "iterations": model.layer.iterations, **given})
    return model


class _Outcome(NamedTuple):
    image: Tensor
    pipeline: Pipeline
    solutions: list[Solution]
    findings: Findings


class Denoiser(StoresChoices, NoiseAware):
    """Denoises each sample with parameters that it finds from the image, at any intensity scale.

    `"learned"` is `HybridTV` under weight maps from a network that ships with tvtorch. It is quick, and can be
    fine-tuned. `Denoiser(Restorer())` is better by about half a dB, and is what `denoise` runs.

    The other models take 1-D to 3-D data as their layers do. The variance is stabilised, colour is split into
    luminance and chroma, and each gets the weight that minimises Stein's unbiased estimate of the error, for noise of
    the measured spectrum. That takes about ten extra runs, on excerpts if the image is large. The layer always sees
    noise scaled to 0.1, which its defaults suit.

    Without `sigma` the noise is measured as by `estimate_noise`, and defective pixels are replaced. With `sigma` it is
    taken to be white and Gaussian. NaN pixels affect nothing, and stay NaN. A colour mosaic is restored plane by plane.

    Every result is checked against the noise. Where a model removed more than that, it is given back. If it did so
    widely, a more cautious model runs, with a `RestorationWarning`. `solve` returns the
    `Findings`.

    Gradients reach the input and `sigma`, and treat what was measured and chosen as constant. The call `(x, sigma)` is
    that of a deepinv denoiser.

    Args:
        model: `"tv"`, `"tgv"`, `"hybrid"`, `"nonconvex"`, `"nonlocal"`, `"dictionary"`, `"patch-rank"` or
            `"learned"`; or a layer set up for noise 0.1. A `Restorer` is told the measured noise.
        impulses: what becomes of single bright or dark pixels. `"auto"` replaces the evident defects, which lack the
            width that optics give to a star. `"keep"` replaces none, and `"remove"` all that stand out.
        noise: `"poisson"` or `"speckle"` if you know the noise to be of that family. By default its kind is measured.
            `"rician"` is for MRI magnitudes, and also removes the bias that brightens their dark regions. Its `sigma`
            is that of the real and imaginary parts.
        series: whether the channels are frames or bands, to be restored together by low rank along them. Each may
            have a noise level of its own. No impulses are replaced, since a flash would look like one.
        coils: for `"rician"`, how many coils were combined as the root of a sum of squares.
        **options: for the layer; see `GridOptions`. Channels are coupled unless you say otherwise, and only the
            ratios within `spacing` matter. A learned `weight` acts as a factor on the chosen one. `"learned"`
            takes only `iterations`, `grad`, `backend` and `learn=True`, which fine-tunes its network.

    Examples:
        >>> noisy = 100 + 5 * torch.randn(1, 1, 64, 64)
        >>> bool((Denoiser("tv")(noisy) - 100).std() < 1)
        True
    """

    # The weight's shift when this module was built, or None if later learning is not meant to scale the choice.
    _first_shift: float | None = None
    # What modules stored without these options have.
    impulses: Policy = "auto"
    noise: Family = "gaussian"
    series = False
    coils = 1

    def __init__(
        self,
        model: ModelName | Layer = "tv",
        *,
        impulses: Policy = "auto",
        noise: Family = "gaussian",
        series: bool = False,
        coils: int = 1,
        **options: Unpack[GridOptions],
    ) -> None:
        super().__init__()
        self.impulses = impulses
        self.noise = noise
        self.series = series
        self.coils = coils
        if isinstance(model, Layer):
            if options:
                raise ValueError(
                    f"options {list(options)} apply to a model given by name; set them on the layer itself"
                )
            self.layer = model
            slot = model.parameter_slots().get("weight")
            if slot is None or slot.declaration.per_iteration:
                raise ValueError(
                    f"Denoiser chooses one weight, which this {type(model).__name__} does not have; call it directly"
                )
            if slot.is_learned:
                self._first_shift = slot.shift.detach().mean().item()
        elif choice("model", model, (*MODELS, LEARNED)) == LEARNED:
            with torch.device("cpu"):
                self.learned = _learned_model(dict(options))
            if default_device().type == "meta":
                send_to_meta(self)
            self.to(default_device())
        else:
            if "spacing" in options:
                spacing = Grid.checked(options.get("spatial_dims", 2), spacing=options["spacing"]).spacing
                options["spacing"] = tuple(step / min(spacing) for step in spacing) if len(set(spacing)) > 1 else 1.0
            self.layer = MODELS[model](**{"channels": "coupled", **options})
            self._first_shift = 0.0
        self.spatial_dims = self._method().layer.spatial_dims
        self.is_global = self._method().layer.is_global

    def __setattr__(self, name: str, value: Any) -> None:
        if "is_global" in vars(self) and (
            name in ("model", "sigma", "weight") or name in GridOptions.__optional_keys__
        ):
            raise AttributeError(
                f"setting {name} on a Denoiser would have no effect; build a new one, or pass sigma= to the call"
            )
        if name in _CHOICES:
            choice(name, value, _CHOICES[name])
        if name == "coils" and count(name, value) > 1 and self.noise != "rician":
            raise ValueError("coils= belongs to noise='rician'; give that too, or leave it out")
        super().__setattr__(name, value)

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        if keywords.keys() & {"operator", "physics"}:
            raise TypeError(_TAKES_NO_OPERATOR)
        return super().__call__(*inputs, **keywords)

    def reset_parameters(self) -> None:
        """Return to the values that it was built with, as after `to_empty`."""
        restore_from_meta(self)
        for module in self.modules():
            if isinstance(module, Layer):
                module.reset_parameters()

    def noise_in(self, call: Call) -> Tensor:
        return noise_in_image(call.observation)

    def _method(self) -> Method:
        if hasattr(self, "learned"):
            return Learned(self.learned)
        if type(self.layer) is Restorer:
            return Prior(self.layer)
        names = [name for name, build in MODELS.items() if getattr(build, "func", build) is type(self.layer)]
        return Classical(self.layer, [*names, type(self.layer).__name__][0], self._first_shift)

    def _sigma(self, call: Call, sigma: Tensor | float | None) -> Tensor | None:
        """`sigma` in the rank of the batch, with one entry for each sample."""
        if sigma is None:
            return None
        if callable(sigma) or hasattr(sigma, "matvec"):
            raise TypeError(_TAKES_NO_OPERATOR)
        _SIGMA.check("sigma", sigma)
        samples = len(call.data)
        if isinstance(sigma, Tensor) and sigma.numel() in (1, samples) and sigma.shape[:1].numel() == sigma.numel():
            sigma = sigma.flatten()
        sigma = call.parameter("sigma", sigma, _SIGMA)
        return sigma.expand(samples, *sigma.shape[1:])

    def _tiling(self, pipelines: list[Pipeline], like: Tensor) -> Tiling:
        def marking(tile: Tensor, sigma: Tensor | float | None = None) -> Marked:
            with full_precision(tile):
                call = Call.of(tile, None, self.spatial_dims, torch.float32)
                sigmas = self._sigma(call, sigma)
                results = [each.run(call.data[i : i + 1], _row(sigmas, i)) for i, each in enumerate(pipelines)]
            marks = {name: torch.cat([result.marks[name] for result in results]) for name in results[0].marks}
            return Marked(call.as_given(torch.cat([result.image for result in results])), marks)

        method = self._method()
        # Mosaics and coarse speckle are restored on every second or fourth pixel.
        period = max(max(each.layout.period, each.plan.period) for each in pipelines)
        return Tiling.with_marks(
            marking,
            self.spatial_dims,
            tile=method.tile,
            overlap=method.overlap and period * method.overlap,
            multiple=period * method.multiple,
            chosen=_chosen(pipelines, like),
            findings=tuple(each.findings({}, 1) for each in pipelines),
        )

    def for_tiles(self, x: Any, sigma: Any = None, device: torch.device | str | None = None) -> Tiling:
        """This denoiser with its parameters chosen once for all of `x`, to run on tiles of it. `tiled` calls this."""
        if self.series:
            raise ValueError("series=True needs all frames whole, so it cannot run in tiles; call it on each part")
        batch = _as_batch(x, self.spatial_dims + 2)
        # A view without data is enough to check `sigma` against.
        blank = torch.zeros((), dtype=dtype_of(x).to_real()).expand(batch.shape)
        shape = Call(Observation(blank, None, blank), batch.ndim - x.ndim, blank.dtype)
        sigmas = self._sigma(shape, as_tensor(sigma) if getattr(sigma, "ndim", 0) else sigma)
        pipelines = [
            decide(
                self._method(), batch[i : i + 1], _row(sigmas, i), self.impulses, self.noise, device, coils=self.coils
            )[0]
            for i in range(len(batch))
        ]
        tiling = self._tiling(pipelines, blank)
        _warn(tiling.findings)
        return tiling

    def _restore(self, x: Tensor, sigma: Tensor | None) -> _Outcome:
        """For one sample."""
        method = self._method()
        pixels = x.shape[2:].numel()
        is_small = pixels <= LARGEST_TRIED_WHOLE
        pipeline, restored = decide(method, x, sigma, self.impulses, self.noise, tries_whole=is_small, coils=self.coils)
        needs_no_graph = is_plain(x, *self.parameters(), *[] if sigma is None else [sigma])
        if not is_small and method.tile is not None and needs_no_graph:
            image, counts = blended(self._tiling([pipeline], x), x, parameters={"sigma": sigma})
        else:
            restored = restored if is_small else pipeline.run(x, sigma)
            image, counts = restored.image, {name: float(mark.sum()) for name, mark in restored.marks.items()}
        return _Outcome(image, pipeline, restored.solutions, pipeline.findings(counts, pixels))

    def _solve_series(self, call: Call, sigmas: Tensor | None) -> Solution:
        if call.data.is_complex() or self.noise == "speckle" or self.impulses == "remove":
            raise ValueError("series=True takes real data, without noise='speckle' or impulses='remove'")
        if sigmas is not None and (sigmas.shape[2:].numel() > 1 or self.noise == "poisson"):
            raise ValueError("series=True takes one sigma for each frame, and none with noise='poisson'")
        method = self._method()
        outcomes = [
            denoise_series(method, sample, None if sigmas is None else sigmas[index].flatten(), self.noise, self.coils)
            for index, sample in enumerate(call.data)
        ]
        images, levels, findings = zip(*outcomes, strict=True)
        image = torch.stack(images)
        if sigmas is None:
            _warn(findings)
        fields = _progress([[] for _ in images], image)
        fields.update(fallback=None, sigma=torch.stack(levels))
        return Solution(call.as_given(image), findings=findings, **fields)

    def solve(self, x: Tensor, sigma: Tensor | float | None = None) -> Solution:
        """Like calling, but the `Solution` also has the `findings`, and `sigma` and `weight` in the units of `x`.

        For colour the weight is that of the luminance. `"learned"` reports none, having only maps.
        """
        if is_exporting() or is_transformed():
            raise RuntimeError(
                "Denoiser measures each image on the host, so it cannot be exported or transformed by torch.func; "
                "use a layer with the weight that Denoiser.solve reports"
            )
        with full_precision(x):
            call = Call.of(x, None, self.spatial_dims, torch.float64 if is_extreme(x) else torch.float32)
            sigmas = self._sigma(call, sigma)
            if self.series:
                return self._solve_series(call, sigmas)
            outcomes = [self._restore(sample, _row(sigmas, index)) for index, sample in enumerate(call.data.split(1))]
            image = torch.cat([outcome.image for outcome in outcomes])
        runs = [outcome.solutions for outcome in outcomes]
        if torch.is_grad_enabled() and (not all(runs) or any(outcome.findings.notes for outcome in outcomes)):
            # Distributed training waits for a gradient to every parameter, even from a picture without noise.
            image = image + sum(0 * value.sum() for value in (*self.parameters(), sigmas) if value is not None)
        findings = tuple(outcome.findings for outcome in outcomes if not call.is_empty)
        if sigma is None:
            _warn(findings)
        fields: dict[str, Any] = _progress(runs, image) | _chosen([outcome.pipeline for outcome in outcomes], image)
        return Solution(call.as_given(image), findings=findings, **fields)

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """Denoise `x`. `sigma` is the noise's standard deviation if you know it: a number, one per sample, or a map."""
        if isinstance(x, torch.fx.Proxy):
            return as_leaf(self, x, (sigma,), {})
        return self.solve(x, sigma).image


def _as_batch(x: Array, ndim: int) -> Any:
    if x.ndim == ndim:
        return x
    if isinstance(x, Tensor | np.ndarray) or is_lazy(x):
        return x[(None,) * (ndim - x.ndim)]
    # Zarr and HDF5 arrays take no new axes, and slicing them would read them whole.
    return require("dask.array", f"Denoiser on a {type(x).__name__}").from_array(x)[(None,) * (ndim - x.ndim)]


def _row(batch: Tensor | None, index: int) -> Tensor | None:
    return None if batch is None else batch[index : index + 1]


def _no_state(like: Tensor) -> State:
    return State("Denoiser", (), like.new_zeros(len(like)))


def _warn(findings: tuple[Findings, ...]) -> None:
    for note in dict.fromkeys(note for each in findings for note in each.notes):
        warnings.warn(f"Denoiser: {note}", RestorationWarning, stacklevel=3)


def _chosen(pipelines: list[Pipeline], like: Tensor) -> dict[str, Tensor]:
    """The noise level of each sample, and its weight if the plans have one."""
    columns: dict[str, list] = {
        "sigma": [each.sigma for each in pipelines],
        "weight": [each.plan.weight for each in pipelines],
    }
    return {name: like.real.new_tensor(column) for name, column in columns.items() if None not in column}


def _progress(runs: list[list[Solution]], like: Tensor) -> dict[str, Any]:
    """What a `Solution` says about how a batch was solved, from each sample's runs of the layer."""
    iterations = [max((int(run.iterations.max()) for run in solutions), default=0) for solutions in runs]
    converged = [all(bool(run.converged.all()) for run in solutions) for solutions in runs]
    state = _no_state(like)
    states = [run.state for solutions in runs for run in solutions]
    shapes = {tuple(leaf.shape for leaf in leaves(state.variables)) for state in states}
    if all(len(solutions) == 1 for solutions in runs) and len(shapes) == 1:
        variables = tree_map(lambda *parts: torch.cat(parts), *[state.variables for state in states])
        state = State(states[0].solver, variables, torch.cat([state.fingerprint for state in states]), states[0].method)
    fields = {
        "iterations": torch.tensor(iterations, device=like.device),
        "converged": torch.tensor(converged, device=like.device),
        "state": state,
    }
    first = next((run for solutions in runs for run in solutions), None)
    if first is None:
        return fields | {"fallback": "there was no noise to remove"}
    return fields | {"backend": first.backend, "fallback": first.fallback}

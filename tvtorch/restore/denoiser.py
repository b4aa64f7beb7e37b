"""Denoising with the parameters chosen from the image."""

import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import Array, as_tensor
from .._utils.checks import choice, count
from .._utils.devices import default_device
from .._utils.extras import require
from .._utils.internals import is_exporting
from .._utils.meta import restore_from_meta, send_to_meta
from .._utils.tensors import is_plain, is_transformed, leaves, tree_map
from .._utils.tracing import as_leaf
from ..layers.map_denoiser import shipped_with
from ..layers.restorer.layer import Restorer
from ..layers.restorer.levels import noise_in_image
from ..modeling.call import Call, full_precision
from ..modeling.choices import StoresChoices
from ..modeling.layer import Layer
from ..modeling.options import GridOptions
from ..modeling.precision import is_extreme
from ..modeling.prior import NoiseAware
from ..operators.stencil import Grid
from ..solution import Findings, RestorationWarning, Solution, State
from .check import IMPULSES, RETURNED, Residual, notes_on_marks
from .measure.measurement import Measurement
from .models import MODELS
from .options import IMPULSE_POLICIES, LEARNED, NOISES, ImpulsePolicy, ModelName, NoiseFamily, TaskOptions
from .plan import Plan, Result
from .plans.classical import Classical
from .plans.denoising import levels_over
from .run.lazy import is_lazy
from .run.page import plan_for_tiles, restore_page

_CHOICES: dict[str, tuple] = {"impulses": IMPULSE_POLICIES, "noise": NOISES, "series": (False, True)}
_TAKES_NO_OPERATOR = (
    "Denoiser is called as (x, sigma), and takes no operator; for (y, operator) use Restorer or TV, "
    "or tvtorch.deblur, inpaint or upscale, which also choose their parameters"
)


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
    impulses: ImpulsePolicy = "auto"
    noise: NoiseFamily = "gaussian"
    series = False
    coils = 1

    def __init__(
        self,
        model: ModelName | Layer = "tv",
        *,
        impulses: ImpulsePolicy = "auto",
        noise: NoiseFamily = "gaussian",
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
            slot = Classical(model).weight_slot
            if slot.is_learned:
                self._first_shift = slot.shift.detach().mean().item()
        elif choice("model", model, (*MODELS, LEARNED)) == LEARNED:
            with torch.device("cpu"):
                self.learned = shipped_with(**options)
            if default_device().type == "meta":
                send_to_meta(self)
            self.to(default_device())
        else:
            if "spacing" in options:
                spacing = Grid.checked(options.get("spatial_dims", 2), spacing=options["spacing"]).spacing
                options["spacing"] = tuple(step / min(spacing) for step in spacing) if len(set(spacing)) > 1 else 1.0
            self.layer = MODELS[model](**{"channels": "coupled", **options})
            self._first_shift = 0.0
        layer = getattr(self, "learned", self).layer
        self.spatial_dims = layer.spatial_dims
        self.is_global = layer.is_global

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

    def _sigmas(self, batch: Array, sigma: Any, device: Any, missing_axes: int) -> Sequence[Tensor | None]:
        """`sigma` for each sample of the batch."""
        if callable(sigma) or hasattr(sigma, "matvec"):
            raise TypeError(_TAKES_NO_OPERATOR)
        return [None] * len(batch) if sigma is None else levels_over(batch, sigma, device, missing_axes).split(1)

    def _measurement(self, page: Array, sigma: Tensor | None, device: Any) -> Measurement:
        grid = {"spatial_dims": self.spatial_dims, "device": device}
        return Measurement(page, TaskOptions("denoise", sigma=sigma, is_absolute=True, **grid, **options_of(self)))

    def for_tiles(self, x: Any, sigma: Any = None, device: torch.device | str | None = None) -> Plan:
        """This denoiser with its parameters chosen once for all of `x`, to run on tiles of it. `tiled` calls this."""
        if self.series:
            raise ValueError("series=True needs all frames whole, so it cannot run in tiles; call it on each part")
        device = device or (x.device if isinstance(x, Tensor) else "cpu")
        batch = _as_batch(x, self.spatial_dims + 2)
        sigma = as_tensor(sigma) if getattr(sigma, "ndim", 0) else sigma
        sigmas = self._sigmas(batch, sigma, device, batch.ndim - x.ndim)
        plans = [plan_for_tiles(self._measurement(batch[i : i + 1], sigmas[i], device)) for i in range(len(batch))]
        _warn([note for plan in plans for note in plan.notes])
        restores = [plan.restore for plan in plans]

        def restore(tile: Tensor, sigma: Tensor | float | None = None) -> Result:
            with full_precision(tile):
                call = Call.of(tile, None, self.spatial_dims, torch.float32)
                samples = zip(
                    call.data.split(1), self._sigmas(call.data, sigma, tile.device, call.missing_axes), strict=True
                )
                images = [own(*sample).image for own, sample in zip(restores, samples, strict=True)]
            return Result(call.as_given(torch.cat(images)))

        # Those of a mosaic start at the fewest places.
        return Plan(restore, max((plan.tiles for plan in plans if plan.tiles), key=lambda tiles: tiles.multiple))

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
            sigmas = self._sigmas(call.data, sigma, x.device, call.missing_axes)
            given = [value for value in sigmas if value is not None]
            # A classical layer needs little memory, and its whole run has a state to report.
            is_whole = isinstance(options_of(self)["model"], Classical) or not is_plain(x, *self.parameters(), *given)
            samples = zip(call.data.split(1), sigmas, strict=True)
            results = [restore_page(self._measurement(*sample, x.device), is_whole) for sample in samples]
            image = torch.cat([result.image for result in results])
        runs = [result.solutions for result in results]
        findings = tuple(_findings(result) for result in results if not call.is_empty)
        if torch.is_grad_enabled() and (not all(runs) or any(each.notes for each in findings)):
            # Distributed training waits for a gradient to every parameter, even from a picture without noise.
            image = image + sum(0 * value.sum() for value in (*self.parameters(), *given))
        if sigma is None:
            _warn([note for each in findings for note in each.notes])
        fields: dict[str, Any] = _progress(runs, image) | ({"fallback": None} if self.series else {})
        for name in ("sigma", "weight"):
            if all(result.chosen(name) for result in results):
                fields[name] = image.real.new_tensor([result.chosen(name)[0] for result in results])
        return Solution(call.as_given(image), findings=findings, **fields)

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """Denoise `x`. `sigma` is the noise's standard deviation if you know it: a number, one per sample, or a map."""
        if isinstance(x, torch.fx.Proxy):
            return as_leaf(self, x, (sigma,), {})
        return self.solve(x, sigma).image


def options_of(denoiser: Denoiser) -> dict[str, Any]:
    """The fields of `TaskOptions` that stand for it."""
    model: Any = denoiser.learned if hasattr(denoiser, "learned") else denoiser.layer
    if isinstance(model, Layer) and type(model) is not Restorer:
        model = Classical(model, denoiser._first_shift)
    own = {name: getattr(denoiser, name) for name in ("impulses", "noise", "series", "coils")}
    return {"model": model, "follows_noise": True, **own}


def _as_batch(x: Array, ndim: int) -> Any:
    if x.ndim == ndim:
        return x
    if isinstance(x, Tensor | np.ndarray) or is_lazy(x):
        return x[(None,) * (ndim - x.ndim)]
    # Zarr and HDF5 arrays take no new axes, and slicing them would read them whole.
    return require("dask.array", f"Denoiser on a {type(x).__name__}").from_array(x)[(None,) * (ndim - x.ndim)]


def _warn(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(f"Denoiser: {note}", RestorationWarning, stacklevel=3)


def _findings(result: Result) -> Findings:
    (plan,), counts, pixels = result.plans, result.counts, result.image.shape[2:].numel()
    level, bias, structure, _ = plan.residual or Residual()
    mosaic = int(plan.found["mosaic"]) if "mosaic" in plan.found else None
    notes = tuple(map(str, (*plan.notes, *notes_on_marks(counts, pixels))))
    returned = counts[RETURNED] / max(pixels, 1)
    return Findings(plan.model, plan.found["noise"], mosaic, counts[IMPULSES], level, bias, structure, returned, notes)


def _progress(runs: list[Sequence[Solution]], like: Tensor) -> dict[str, Any]:
    """What a `Solution` says about how a batch was solved, from each sample's runs of the layer."""
    iterations = [max((int(run.iterations.max()) for run in solutions), default=0) for solutions in runs]
    converged = [all(bool(run.converged.all()) for run in solutions) for solutions in runs]
    state = State("Denoiser", (), like.new_zeros(len(like)))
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

"""Denoising with the parameters chosen from the image."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Final, Literal, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.checks import choice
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
from ..layers.tv import TV
from ..modeling.call import Call, full_precision
from ..modeling.layer import Layer
from ..modeling.options import GridOptions
from ..operators.stencil import Grid
from ..problems.observation import Observation
from ..solution import Solution, State
from .learned import weights_file
from .learned.map_denoiser import MapDenoiser
from .noise.white import white_level
from .prepare.excerpts import FOR_STATISTICS, FOR_TRIALS, Layouts, excerpts
from .restore.plans import Excerpts, GivenLevel, GivenMap, Learned, Modelled, OneChannel, Plan
from .restore.weight_search import best_weight
from .tiling.blending import tiled
from .tiling.lazy import is_lazy
from .tiling.tiles import Tiling, as_tensor, dtype_of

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
_SIGMA = Declaration(NON_NEGATIVE, Extent.PIXEL, of_model=True)
# The network's maps take about 400 bytes a pixel, so larger pictures go a tile at a time.
_LARGEST_LEARNED = 1 << 20
# The maps of larger tiles would be fresh memory each time. The network's influence has faded within the overlap.
_LEARNED_TILE = 512
_LEARNED_OVERLAP = 32


def _learned_model(options: dict[str, Any]) -> MapDenoiser:
    for name in options:
        choice("an option of the learned model", name, _LEARNED_OPTIONS)
    if options.get("spatial_dims", 2) != 2:
        raise ValueError(f"the learned model is 2-D only; for spatial_dims={options['spatial_dims']} use 'tv' or 'tgv'")
    model = weights_file.shipped()
    if not choice("learn", options.pop("learn", False), (False, True)):
        freeze(model.network)
    given = {name: value for name, value in options.items() if value is not None}
    model.layer = HybridTV(**{"norm": "anisotropic", "iterations": model.layer.iterations, **given})
    return model


class Denoiser(nn.Module):
    """Denoises each sample with parameters that it finds from the image, at any intensity scale.

    `"learned"` is `HybridTV` under weight maps from a network that ships with tvtorch. It is the best choice for
    2-D photographs and microscope images, and needs no noise level, but uses one if given.

    The other models take 1-D to 3-D data as their layers do. Without `sigma` they follow `estimate_noise`: the
    variance is stabilised, colour is split into luminance and chroma, and each gets the weight that minimises
    Stein's unbiased estimate of the error, for noise of the measured spectrum. That takes about ten extra runs,
    on excerpts if the image is large. With `sigma` the noise is taken to be white and Gaussian, and only the
    weight is searched. The layer always sees noise scaled to 0.1, which its defaults suit.

    Without `sigma`, every model treats hot pixels and salt-and-pepper noise as missing. Gradients reach the input
    and `sigma`, and treat what was measured and chosen as constant. The call `(x, sigma)` is that of a deepinv
    denoiser.

    Args:
        model: `"tv"`, `"tgv"`, `"hybrid"`, `"nonconvex"`, `"nonlocal"`, `"dictionary"`, `"patch-rank"` or
            `"learned"`; or a layer set up for noise 0.1.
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

    def __init__(self, model: ModelName | Layer = "tv", **options: Unpack[GridOptions]) -> None:
        super().__init__()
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
        self.spatial_dims = self._layer.spatial_dims
        self.is_global = self._layer.is_global

    def __setattr__(self, name: str, value: Any) -> None:
        if "is_global" in vars(self) and (
            name in ("model", "sigma", "weight") or name in GridOptions.__optional_keys__
        ):
            raise AttributeError(
                f"setting {name} on a Denoiser would have no effect; build a new one, or pass sigma= to the call"
            )
        super().__setattr__(name, value)

    def reset_parameters(self) -> None:
        """Return to the values that it was built with, as after `to_empty`."""
        restore_from_meta(self)
        for module in self.modules():
            if isinstance(module, Layer):
                module.reset_parameters()

    @property
    def _is_learned(self) -> bool:
        return hasattr(self, "learned")

    @property
    def _layer(self) -> Layer:
        return self.learned.layer if self._is_learned else self.layer

    def _learned_factor(self) -> Tensor | float:
        if self._first_shift is None:
            return 1.0
        return torch.exp(self.layer.parameter_slots()["weight"].shift.mean() - self._first_shift)

    def _search(self, pieces: Tensor, **noise: Tensor | None) -> float:
        # From the weight before learning, so that the learned factor is all that learning changes.
        return best_weight(self.layer, float(self.layer.weight.mean() / self._learned_factor()), pieces, **noise)

    def _solve(self, data: Tensor, weight: Tensor | float) -> Solution:
        if self._is_learned:
            # A whole solution's duality gap would take as long as the solve. One pixel tells how the layer runs.
            assert isinstance(weight, Tensor)
            report = self._layer.solve(data[..., :1, :1], weight=weight[..., :1, :1])
            return replace(report, image=self._layer(data, weight=weight), state=_no_state(data))
        return self.layer.solve(data, weight=weight * self._learned_factor())

    def _sigma(self, call: Call, sigma: Any) -> Tensor | None:
        """`sigma` in the rank of the batch, with one entry for each sample."""
        if sigma is None:
            return None
        _SIGMA.check("sigma", sigma)
        samples = len(call.data)
        if isinstance(sigma, Tensor) and sigma.numel() in (1, samples) and sigma.shape[:1].numel() == sigma.numel():
            sigma = sigma.flatten()
        sigma = call.parameter("sigma", sigma, _SIGMA)
        return sigma.expand(samples, *sigma.shape[1:])

    @torch.no_grad()
    def _plan(self, x: Any, sigma: Any, device: torch.device | str | None = None) -> Plan:
        """For one picture `(1, C, ...)`, which may be an array on disk, and its `sigma` of the same rank."""

        def pieces(of: Any, layouts: Layouts) -> Tensor:
            found = excerpts(of, self.spatial_dims, as_tensor, layouts)[:, 0].detach()
            return found.to(device, torch.promote_types(found.dtype, torch.float32))

        seen = Excerpts(pieces(x, FOR_STATISTICS), pieces(x, FOR_TRIALS), math.prod(x.shape[2:]))
        if self._is_learned and seen.for_trials.is_complex():
            raise TypeError("the learned model needs real images; pass real and imaginary parts as channels")
        if sigma is None:
            return self._blind_plan(seen)
        if self._is_learned:
            return Learned.of(self.learned, seen.for_statistics, is_blind=False, pixels=seen.pixels)
        if math.prod(sigma.shape) == 1:
            return GivenLevel(self._search, seen.for_trials, float(sigma.flatten()[0]))
        spread = as_tensor(sigma).expand(1, -1, *x.shape[2:])
        return GivenMap(self._search, seen.for_trials, pieces(spread, FOR_TRIALS), pieces(spread, FOR_STATISTICS))

    def _blind_plan(self, seen: Excerpts) -> Plan:
        wide = seen.for_statistics
        if wide.is_complex():
            return GivenLevel(self._search, seen.for_trials, white_level(wide))
        if wide.shape[1] > 1 and (wide == wide[:, :1]).all():
            return OneChannel(self._blind_plan(Excerpts(wide[:, :1], seen.for_trials[:, :1], seen.pixels)))
        if self._is_learned:
            return Learned.of(self.learned, wide, is_blind=True, pixels=seen.pixels)
        return Modelled(self.layer, self._search, seen)

    def for_tiles(self, x: Any, sigma: Any = None, device: torch.device | str | None = None) -> Tiling:
        """This denoiser with its parameters chosen once for all of `x`, to run on tiles of it. `tiled` calls this."""
        batch = _as_batch(x, self.spatial_dims + 2)
        # A view without data is enough to check `sigma` against.
        blank = torch.zeros((), dtype=dtype_of(x).to_real()).expand(batch.shape)
        shape = Call(Observation(blank, None, blank), batch.ndim - x.ndim, blank.dtype)
        sigmas = self._sigma(shape, as_tensor(sigma) if getattr(sigma, "ndim", 0) else sigma)
        plans = [self._plan(batch[i : i + 1], _row(sigmas, i), device) for i in range(len(batch))]

        def run(tile: Tensor, sigma: Any = None) -> Tensor:
            with full_precision(tile):
                call = Call.of(tile, None, self.spatial_dims, torch.float32)
                return self._carry_out(plans, call, self._sigma(call, sigma)).image

        tiling = Tiling(run, self.spatial_dims, chosen=_chosen(plans, blank))
        if self._is_learned:
            return tiling._replace(tile=_LEARNED_TILE, overlap=_LEARNED_OVERLAP, multiple=self.learned.network.stride)
        return tiling

    def _carry_out(self, plans: list[Plan], call: Call, sigma: Tensor | None) -> Solution:
        images = []
        runs = []
        for index, plan in enumerate(plans):
            image, solutions = self._restore(plan, call.data[index : index + 1], _row(sigma, index))
            images.append(image)
            runs.append(solutions)
        image = torch.cat(images)
        if torch.is_grad_enabled() and not all(runs):
            # Distributed training waits for a gradient to every parameter, even from a picture without noise.
            image = image + sum(0 * value.sum() for value in (*self.parameters(), sigma) if value is not None)
        fields: dict[str, Any] = _progress(runs, image) | _chosen(plans, image)
        return Solution(call.as_given(image), **fields)

    def _restore(self, plan: Plan, x: Tensor, sigma: Tensor | None) -> tuple[Tensor, list[Solution]]:
        is_large = self._is_learned and x.shape[2:].numel() > _LARGEST_LEARNED
        if not (is_large and is_plain(x, *self.parameters(), *[] if sigma is None else [sigma])):
            return plan.restore(x, sigma, self._solve)
        runs: list[Solution] = []

        def run(tile: Tensor, sigma: Tensor | None) -> Tensor:
            image, runs[:] = plan.restore(tile.contiguous(), sigma, self._solve)
            return image

        return tiled(run, x, tile=_LEARNED_TILE, overlap=_LEARNED_OVERLAP, sigma=sigma), runs

    def solve(self, x: Tensor, sigma: Tensor | float | None = None) -> Solution:
        """Like calling, but the `Solution` also reports `sigma` and the chosen `weight`, in the units of `x`.

        For colour the weight is that of the luminance. `"learned"` reports neither, having only maps.
        """
        if is_exporting() or is_transformed():
            raise RuntimeError(
                "Denoiser measures each image on the host, so it cannot be exported or transformed by torch.func; "
                "use a layer with the weight that Denoiser.solve reports"
            )
        with full_precision(x):
            call = Call.of(x, None, self.spatial_dims, torch.float32)
            sigmas = self._sigma(call, sigma)
            plans = [self._plan(sample, _row(sigmas, index)) for index, sample in enumerate(call.data.split(1))]
            return self._carry_out(plans, call, sigmas)

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """Denoise `x`. `sigma` is the noise's standard deviation if you know it: a number, one per sample, or a map."""
        if isinstance(x, torch.fx.Proxy):
            return as_leaf(self, x, (sigma,), {})
        return self.solve(x, sigma).image


def _as_batch(x: Any, ndim: int) -> Any:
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


def _chosen(plans: list[Plan], like: Tensor) -> dict[str, Tensor]:
    """The noise level and the weight of each sample, if the plans have them."""
    columns = {"sigma": [plan.sigma for plan in plans], "weight": [plan.weight for plan in plans]}
    return {name: like.real.new_tensor(column) for name, column in columns.items() if None not in column}


def _progress(runs: list[list[Solution]], like: Tensor) -> dict[str, Any]:
    """What a `Solution` says about how a batch was solved, from each sample's runs of the layer."""
    iterations = [max((int(run.iterations) for run in solutions), default=0) for solutions in runs]
    converged = [all(bool(run.converged) for run in solutions) for solutions in runs]
    state = _no_state(like)
    states = [run.state for solutions in runs for run in solutions]
    shapes = {tuple(leaf.shape for leaf in leaves(state.variables)) for state in states}
    if all(len(solutions) == 1 for solutions in runs) and len(shapes) == 1:
        variables = tree_map(lambda *parts: torch.cat(parts), *[state.variables for state in states])
        state = State(states[0].solver, variables, torch.cat([state.fingerprint for state in states]))
    fields = {
        "iterations": torch.tensor(iterations, device=like.device),
        "converged": torch.tensor(converged, device=like.device),
        "state": state,
    }
    first = next((run for solutions in runs for run in solutions), None)
    if first is None:
        return fields | {"fallback": "there was no noise to remove"}
    return fields | {"backend": first.backend, "fallback": first.fallback}

"""What can be asked of a task. The command line reads this before it imports torch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from os import PathLike
from typing import Any, Final, Literal, get_args

from .notes import Note

LEARNED: Final = "learned"
# Two models that only the data can ask for.
SPLINE: Final = "spline"
LABELS: Final = "labels"
RESTORERS = ("tv", "tgv", "hybrid", "nonconvex", "nonlocal", "dictionary", "patch-rank")
DECOMPOSERS = ("gradient", "meyer", "vese-osher", "hilbert", "weak", "patch-rank")
SEGMENTERS = ("chan-vese", "piecewise-smooth", "ambrosio-tortorelli", "free-endpoints")
POISSON: Final = "poisson"
SPECKLE: Final = "speckle"
RICIAN: Final = "rician"
HEADER: Final = "header"
# A larger factor is a percentage or a size, and its result would fill the memory.
_LARGEST_FACTOR = 64

ModelName = Literal["tv", "tgv", "hybrid", "nonconvex", "nonlocal", "dictionary", "patch-rank", "learned"]
NoiseFamily = Literal["gaussian", "poisson", "speckle", "rician"]
Boundary = Literal["unknown", "reflect", "periodic"]
Light = Literal["auto", "linear", "encoded"]
ImpulsePolicy = Literal["auto", "keep", "remove"]
NOISES: tuple[NoiseFamily, ...] = get_args(NoiseFamily)
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)
LIGHTS: tuple[Light, ...] = get_args(Light)
IMPULSE_POLICIES: tuple[ImpulsePolicy, ...] = get_args(ImpulsePolicy)
# By task. The first is the default among the classical ones.
MODEL_NAMES = {
    **dict.fromkeys(("denoise", "deblur", "inpaint", "upscale"), (*RESTORERS, LEARNED)),
    "decompose": DECOMPOSERS,
    "segment": SEGMENTERS,
}


@dataclass(frozen=True)
class TaskOptions:
    """Most are keywords of the public functions, which describe them."""

    task: str
    # A name, a module, or None to have one chosen.
    model: Any = None
    # Whether that module is a `Denoiser`'s, whose strength follows the noise.
    follows_noise: bool = False
    weight: float | None = None
    sigma: Any = None
    # Whether those two are in the data's units. Otherwise 1 is the range that the data uses.
    is_absolute: bool = False
    noise: NoiseFamily = "gaussian"
    coils: int = 1
    impulses: ImpulsePolicy = "auto"
    nonnegative: bool = False
    iterations: int | None = None
    checkpoint: str | PathLike | None = None
    # Further keywords for the layer's constructor.
    layer_options: Mapping[str, Any] = field(default_factory=dict)
    spatial_dims: int = 2
    spacing: str | tuple[float, ...] | None = None
    series: bool = False
    kernel: Any = None
    kernel_size: int | None = None
    estimate: bool = False
    boundary: Boundary = "unknown"
    light: Light = "auto"
    # For `inpaint`, a tensor that is true outside the holes, and broadcasts against the pages.
    known: Any = None
    factor: float = 2
    # Whether `upscale` takes the values for labels. None leaves that to the data.
    labels: bool | None = None
    device: Any = "cpu"
    progress: bool = False
    max_pixels: int | None = None
    # For a store that goes block by block.
    axes: str | None = None
    nodata: float | None = None
    dataset: str | None = None
    scheduler: str | None = None
    tile: int | None = None
    overlap: int | None = None

    def __post_init__(self) -> None:
        self._check_values()
        self._check_strength()
        is_blind = self.task == "deblur" and self.kernel is None
        if is_blind and (self.spatial_dims != 2 or self.estimate):
            asked = Note("{estimate:True}" if self.estimate else "{volume:True}" if self.volume else "a signal")
            raise ValueError(Note("{asked} needs {kernel}, such as gaussian:1.5", asked=asked))
        if self.kernel_size is not None and not is_blind:
            raise ValueError(Note("{kernel_size} is that of a kernel that is to be found; leave out {kernel}"))

    @property
    def has_counts(self) -> bool:
        return self.noise == POISSON

    @property
    def volume(self) -> bool:
        return self.spatial_dims == 3

    @property
    def has_module(self) -> bool:
        return not isinstance(self.model, str | None)

    @property
    def is_automatic(self) -> bool:
        """Whether nothing sets the model's strength, so that the task measures it."""
        return self.weight is None and self.checkpoint is None and (self.follows_noise or not self.has_module)

    def enlarged(self, shape: Sequence[int]) -> list[int]:
        """The size that `upscale` gives this height and width."""
        return [math.floor(n * self.factor + 0.5) for n in shape]

    def _check_values(self) -> None:
        choices: dict[str, tuple[str, ...]] = {
            "noise": NOISES if self.task == "denoise" else NOISES[:2],
            "impulses": IMPULSE_POLICIES,
            "boundary": BOUNDARIES,
            "light": LIGHTS,
        }
        choices |= {"model": MODEL_NAMES[self.task]} if isinstance(self.model, str) else {}
        for name, valid in choices.items():
            if getattr(self, name) not in valid:
                raise ValueError(f"{name} must be one of {valid}, got {getattr(self, name)!r}")
        for name, least in (("weight", 0), ("sigma", 0), ("factor", 1)):
            value = getattr(self, name)
            # `denoise` hands a map to its layer, which checks it.
            is_map = self.task == "denoise" and not isinstance(value, Real)
            if value is not None and not is_map and not (isinstance(value, Real) and least <= float(value) < math.inf):
                raise ValueError(f"{name} must be a finite number of at least {least}, got {value!r}")
        if self.factor > _LARGEST_FACTOR:
            template = "{factor} is how many times each side grows, up to {most}, got {given:g}; for 200% give 2"
            raise ValueError(Note(template, most=_LARGEST_FACTOR, given=self.factor))
        if self.light == "linear" and self.has_counts:
            raise ValueError(Note("counts are linear already; leave out {light} or {noise}"))
        if self.labels and not (self.model is None and self.is_automatic and self.sigma is None):
            raise ValueError(Note("{labels:True} runs no model; leave out {model}, {weight}, {sigma} and {checkpoint}"))
        if self.coils != 1 and self.noise != RICIAN:
            raise ValueError(Note("{coils} belongs to {noise:rician}; give that too, or leave it out"))
        size = self.kernel_size
        if size is not None and not (isinstance(size, Real) and size >= 3 and size % 2 == 1):
            raise ValueError(Note("{kernel_size} must be odd and at least 3, got {size!r}", size=size))

    def _check_strength(self) -> None:
        has_weight, has_sigma = self.weight is not None, self.sigma is not None
        if has_weight and has_sigma:
            raise ValueError(Note("{weight} leaves nothing for {sigma} to choose; leave one out"))
        if has_weight and self.follows_noise:
            raise ValueError("weight= leaves nothing for a Denoiser to choose; leave one out")
        if has_weight and self.model == LEARNED:
            raise ValueError(
                Note("{model:learned} predicts its own weights; give {sigma} instead of {weight}, or use {model:tv}")
            )
        if self.noise == SPECKLE and (has_weight or (has_sigma and not self.follows_noise)):
            raise ValueError(Note("{noise:speckle} measures its own strength; leave out {weight} and {sigma}"))
        follower = "{series:True}" if self.series else f"{{noise:{self.noise}}}"
        if (self.series or self.noise in (RICIAN, SPECKLE)) and self.has_module and not self.follows_noise:
            raise ValueError(
                Note(follower + " follows the noise level; name the model, or wrap the layer in a Denoiser")
            )
        if (self.series or self.noise == RICIAN) and not self.is_automatic and self.weight != 0:
            raise ValueError(
                Note(follower + " follows the noise level; give {sigma} instead of {weight} or {checkpoint}")
            )
        if self.series and self.has_counts and has_sigma:
            raise ValueError(Note("{series:True} with {noise:poisson} measures the noise itself; leave out {sigma}"))
        if self.has_module and (self.layer_options or self.iterations or self.checkpoint):
            given = [*self.layer_options, *(name for name in ("iterations", "checkpoint") if getattr(self, name))]
            raise ValueError(f"options {given} apply to a model given by name; set them on the model itself")

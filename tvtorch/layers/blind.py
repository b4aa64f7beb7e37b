"""Blind deblurring."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal, Unpack

import torch
from torch import Tensor

from .._utils.checks import choice, count
from .._utils.tensors import can_branch_on
from .._utils.waiting import can_wait_for
from ..modeling import Call, Outcome, RestorationOptions, Solver, Value
from ..modeling.options import OptionalCount
from ..operators.blur import Blur
from ..operators.generic import OperatorLike
from ..operators.padding import mirrored
from ..prox.misfits import Box
from ..prox.norms import safe_root
from ..solution import RestorationWarning
from ..solvers.blind import kernels
from ..solvers.blind.search import LEAST_SIDE, Found, find_blur
from .restorer.layer import DataNoise, Restorer
from .restorer.levels import noise_of

# The errors of a kernel that was found act as noise of this share of the picture's standard deviation.
KERNEL_ERROR = 0.02
NO_BLUR = "no blur that was tried explains the picture better than none, so it was not deblurred"


def _odd_size(name: str, value: object) -> int | str:
    if isinstance(value, str):
        return choice(name, value, ("auto",))
    size = count(name, value, 3)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, got {size}")
    return size


def shake_of(picture: Tensor, known: Tensor, side: int | None, insists: bool = False) -> Found:
    """`find_blur` with `Restorer`'s reading of the noise. Without a `side`, each sample gets its own size."""
    noise_in = partial(noise_of, is_picture=True)
    if side is not None or len(picture) == 1:
        return find_blur(picture, known, noise_in, side, insists)
    found = [find_blur(x, own, noise_in, None) for x, own in zip(picture.split(1), known.split(1), strict=True)]
    side = max(each.kernel.shape[-1] for each in found)
    framed = (each._replace(kernel=kernels.framed(each.kernel, side)) for each in found)
    return Found(*map(torch.cat, zip(*framed, strict=True)))


class BlindDeblur(Restorer):
    """Undoes a blur that nobody knows, such as camera shake: `f = k ∗ u + noise` for a free-form kernel `k`.

    Several kernels are proposed from the mean of the channels. Free forms are found coarse to fine, by alternating
    between an image with few edges and the non-negative kernel that takes those edges to the picture's (Cho and Lee,
    2009; Xu, Zheng and Jia, 2013), for print also with few pixels of ink (Pan et al., 2014). A Gaussian, a disc and a
    streak are fitted to the spectrum. The marginal likelihood chooses among these and no blur, and refines the free
    form (Levin et al., 2011). Clipped highlights are left out. `Restorer` then undoes that kernel, with nothing assumed
    beyond the frame. The result may be shifted by a pixel or so, which no data can tell.

    `solve` reports the `kernel` of each sample, as `(B, 1, kernel_size, kernel_size)`. It is the identity, and the
    picture only loses its noise, if a side is under 48 pixels, or if no blur explains the picture better than none.
    That gives a `RestorationWarning`, for which a call waits once for a GPU.
    `tvtorch.deblur` finds the same kernel, and also deals with hot pixels, JPEG and clipped lights in the last step.

    Gradients pass through the last step, to the input, `weight`, `sigma` and the network. They treat the kernel as a
    constant, since the thresholds that find it have no useful derivative. Images are real and 2-D. If you know the
    blur's family, `SemiBlindDeblur` needs fewer edges, and if you know the kernel, use `Restorer`.

    Args:
        kernel_size: odd, and larger than the blur. A much larger one takes longer and is less exact. `"auto"`
            tries several sizes, up to a fifth of the picture.
        sigma: as for `Restorer`. The last step adds an allowance for the kernel's errors, which `solve` includes.
        weight: as for `Restorer`. Learnable.
        channels: likewise.
        inner_iterations: likewise.
        **options: see `GridOptions` and `DataOptions`. `iterations` counts the stages of the last step.

    Examples:
        >>> tiles = torch.rand(12, 12).repeat_interleave(9, 0).repeat_interleave(9, 1)
        >>> streak = operators.motion_kernel(7, 30, 15)
        >>> found = BlindDeblur(kernel_size=15).solve(operators.Blur(streak)(tiles))
        >>> bool(torch.cosine_similarity(found.kernel.flatten(), streak.flatten(), 0) > 0.9)
        True
    """

    is_global = True
    takes_operator = False
    takes_complex = False
    fidelities = ("l2",)
    shown_options = ("kernel_size",)

    def __init__(  # type: ignore[misc]
        self,
        kernel_size: Annotated[int | Literal["auto"], _odd_size] = 31,
        sigma: Value | None = None,
        weight: Value = 1.0,
        channels: Literal["colour", "independent"] = "colour",
        inner_iterations: OptionalCount = None,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(sigma, weight, channels, inner_iterations, **options)
        self.kernel_size = kernel_size

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "spatial_dims": (2,)}

    def bind(self, f: Tensor, operator: OperatorLike, parameters: dict[str, object]) -> Call:
        call = super().bind(f, operator, parameters)
        data = call.data
        side = None if self.kernel_size == "auto" else int(self.kernel_size)
        if min(data.shape[2:]) < LEAST_SIDE:
            return replace(call, inputs=call.inputs | {"kernel": kernels.identity(data.shape[0], side or 1, data)})
        picture = call.start.detach()
        found = shake_of(picture, torch.ones_like(picture, dtype=torch.bool), side)
        if (side is None or (can_branch_on(picture) and can_wait_for(picture))) and not found.is_blurred.all():
            warnings.warn(f"BlindDeblur: {NO_BLUR}", RestorationWarning, stacklevel=5)
        blur = Blur(found.kernel, "unknown").prepared_for(data)
        error = KERNEL_ERROR * call.observation.contrast() * found.is_blurred
        inputs = call.inputs | {"kernel": found.kernel, "error": error}
        observation = replace(call.observation, operator=blur, start=blur.first_guess(call.start))
        box = call.box and Box(
            *(end if end is None else mirrored(end, blur.hidden_margins, True) for end in (call.box.low, call.box.high))
        )
        return replace(call, box=box, observation=observation, inputs=inputs)

    def intensity_powers(self, call: Call) -> None:  # type: ignore[override]
        # The kernel's error is found before the units are.
        return None

    def noise(self, call: Call) -> DataNoise:
        noise = super().noise(call)
        return (
            noise._replace(sigma=safe_root(noise.sigma**2 + call.inputs["error"] ** 2))
            if "error" in call.inputs
            else noise
        )

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return super().report(call, solver, outcome) | {"kernel": call.inputs["kernel"]}

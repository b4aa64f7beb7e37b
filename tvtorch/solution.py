"""What `layer.solve` returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ._utils.tensors import per_sample


class ConvergenceWarning(UserWarning):
    """Some sample did not meet `tol`, or the default accuracy, within the allowed iterations."""


class RestorationWarning(UserWarning):
    """An automatic result needs a look, or was made more cautious. The message names the remedy."""


@dataclass(frozen=True)
class Findings:
    """What `Denoiser` found in one picture, and how its result compares with the noise.

    Attributes:
        model: the model that ran, which may be a more cautious one than was asked for; `"none"` if the picture was
            left alone.
        noise: `"none"`, `"white"`, `"speckle"`, `"rician"`, `"phase"`, `"shared"` if it multiplies all channels alike,
            or some of `"counts"`, `"correlated"` and `"uneven"`.
        mosaic: the period of a colour mosaic, such as 2 for Bayer's, or `None`.
        impulses: how many pixels were replaced as defects.
        level: the root mean square of what was removed, over that of the noise. It is a little under 1 for a smooth
            picture, and less for a detailed one.
        bias: the mean of what was removed, in the same unit.
        structure: like `level`, for the coarse part of what was removed. Above 1, the model took some of the picture.
        returned: the share of the pixels from which the model removed more than noise, and which got it back.
        notes: what a user should know, with the remedy. Each is also given as a `RestorationWarning`.
    """

    model: str
    noise: str
    mosaic: int | None
    impulses: int
    level: float
    bias: float
    structure: float
    returned: float
    notes: tuple[str, ...]


class Units(NamedTuple):
    """A solver works on `(image − offset) / scale` where single precision could not resolve the image itself."""

    offset: Tensor  # for each sample and channel
    scale: Tensor  # for each sample

    def of_image(self, image: Tensor) -> Tensor:
        return (image - self.offset) / per_sample(self.scale, image)

    def undone(self, value: Tensor, power: float = 1, has_offset: bool = False) -> Tensor:
        """A result in the caller's units, if it grows with this power of the intensities."""
        value = value * per_sample(self.scale, value) ** power
        return value + self.offset if has_offset else value


@dataclass(frozen=True)
class State:
    """Where a solver stopped. Pass it as `state=` to go on; its fields are private."""

    solver: str
    variables: Any = field(repr=False)
    fingerprint: Tensor = field(repr=False)
    method: str | None = field(default=None, repr=False)
    units: Units | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Solution:
    """A layer's result. Fields that a model does not have are `None`.

    Images are shaped like the input. Per-sample fields have shape `(B,)`, with `B = 1` for a single image.

    Attributes:
        image: what calling the layer returns.
        iterations: the steps that each sample took in this call.
        converged: whether each sample met `tol`. False if no `tol` was set.
        state: a warm start for a later call.
        gap: the duality gap per sample, an upper bound on the energy above the minimum.
        weight: the `TV` weight that gives the same image (`ConstrainedTV`), or the one chosen (`Denoiser`).
        sigma: the noise level that `Denoiser` or `SemiBlindDeblur` worked with.
        residual: for a convex model, or with `tol`: the estimated root-mean-square distance of `image` from the
            minimiser, over the sample's contrast. For a smooth `GeneralizedTV`, the norm of the energy's gradient.
        cartoon: the piecewise smooth part of a decomposition.
        texture: its oscillating part.
        patch_rank: the rank of the texture's patch matrix, per sample (`LowPatchRank`).
        base_textures: the patterns that span it, strongest first, as `(B, C, r², r, r)`.
        kernel: the estimated blur (`BlindDeblur`, `SemiBlindDeblur`), as `(B, 1, size, size)`.
        kernel_parameter: its standard deviation, radius or length.
        kernel_angle: a motion blur's angle, in degrees anticlockwise from horizontal.
        max_violation: the largest excess of a coefficient over `tau` (`DictionaryTV`).
        mean_violation: the mean excess among the violated constraints.
        violated_share: the share of coefficients that violate their constraint.
        edges: a segmentation's contours, in [0, 1], with one channel.
        mask: its regions, in [0, 1]; for `GradientConstrainedTV`, 1 where the image is not textured.
        level_sets: its level-set functions, one per channel.
        backend: what ran: `"cpu"` or `"triton"` if a fused kernel did all or part of each step, else `"torch"` or
            `"compile"`.
        fallback: why no kernel ran, or `None` if one did.
        findings: for each sample, what `Denoiser` found and how its result passed the check.
    """

    image: Tensor
    iterations: Tensor
    converged: Tensor
    state: State
    gap: Tensor | None = None
    weight: Tensor | None = None
    sigma: Tensor | None = None
    residual: Tensor | None = None
    cartoon: Tensor | None = None
    texture: Tensor | None = None
    patch_rank: Tensor | None = None
    base_textures: Tensor | None = None
    kernel: Tensor | None = None
    kernel_parameter: Tensor | None = None
    max_violation: Tensor | None = None
    mean_violation: Tensor | None = None
    violated_share: Tensor | None = None
    edges: Tensor | None = None
    mask: Tensor | None = None
    level_sets: Tensor | None = None
    backend: str = "torch"
    fallback: str | None = None
    kernel_angle: Tensor | None = None
    findings: tuple[Findings, ...] | None = None

    @property
    def solver(self) -> str | None:
        """The name of the solver that ran. A layer with the option `solver=` takes it there."""
        return self.state.method

    def __repr__(self) -> str:
        shown = [f"{k}=<{tuple(v.shape)}>" for k, v in vars(self).items() if isinstance(v, Tensor)]
        return f"Solution({', '.join(shown)})"

"""Deblurring when only the family of the blur is known."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Unpack, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.tensors import is_readable, needs_gradients, per_sample, sample_mean, sample_sum
from ...engine.run import run
from ...engine.solver import Settings, Solver
from ...modeling import NON_NEGATIVE, POSITIVE, Call, ConvexOptions, Outcome, Range, Term, Value
from ...modeling.options import Fixed, OptionalCount
from ...operators.base import Operator
from ...operators.blur import Blur, frequency_response
from ...operators.generic import OperatorLike
from ...operators.multiplier import Multiplier
from ...prox.norms import safe_norm
from ...solvers.nonconvex import blur_estimate
from ...solvers.nonconvex.blur_estimate import FAR_REACH, REACH, STARTS, BlurEstimate
from .base import Output
from .oscillating import WeakTexture

# The default weights are these at this noise level, and grow as this power of it. Tuned on photographs.
_WEIGHTS = {"weight": 2e-4, "texture_weight": 8e-4}
_NOISE = 0.003
_GROWTH = 1.4
# A kernel of a larger Euclidean norm leaves a problem more like denoising, and the weights grow with that norm.
_NARROW = 0.21
# Less noise than this is swamped by the errors in the kernel.
_LEAST_NOISE = 0.002
# The penalties fall with this power of the weight's share of the one that suits the noise, down to this share.
_SOFTENING = 0.5
_LEAST_SHARE = 1e-3
# An estimate beyond this share of the search's half-width has been cut off by its end.
_AT_LIMIT = 0.93
# The joint energy compares widths after this many steps each. Its kernel penalty is stated for this many pixels.
_JOINT_DEPTH = 60
_JOINT_PIXELS = 256**2
# Tuned on photographs under a Gaussian of 1.5. Wider blurs then come out too narrow.
_KERNEL_WEIGHT = 4.0


def _number_or(default: float, valid: Range, name: str, value: object) -> float:
    return default if value is None else valid.number(name, value)


class SemiBlindDeblur(WeakTexture):
    """Estimates a Gaussian, out-of-focus or motion blur, then deblurs with `WeakTexture`.

    By default the blur and the noise level come from a fit to the image's spectrum, and the weights follow that
    level. Discs and streaks are identified by the zeros of their spectra, and reliably. A Gaussian is identified
    only by assuming that the sharp spectrum follows a power law, so any softness of the original counts as blur, and
    a narrow-band texture or a small image misleads it. On the CPU it warns if the estimate sits at a limit of the
    search, or if another family fits far better, which a call with gradients asks of its first sample alone. The
    solution reports `kernel_parameter`, `kernel_angle`, `kernel` and `sigma`. 2-D and real images in about [0, 1]
    only; it takes no operator. The scene beyond the frame is taken for mirrored. If the border rings, give the kernel
    to `Blur(kernel, "unknown")` and deblur with that.

    `solver="joint"` is the method of Schaeffer (2013): the width minimises the energy of `WeakTexture` plus
    `β·Σ|DK|ᵖ`. Without that penalty the energy favours no blur. With it, the result depends on `β`, and takes about
    twenty solves. Gradients treat that width as constant.

    Args:
        family: `"gaussian"`, `"disc"` (also `"out-of-focus"`) or `"motion"`.
        start: a guess of the standard deviation, radius or length, in pixels. A number or one per sample. The search
            reaches a factor of 4 either way, by default from 2, or from 10 for motion.
        weight: as for `WeakTexture`. By default `2e-4·(σ / 0.003)^1.4`, and a few times that under a narrow blur;
            if learned, it starts at 2e-4. Learnable.
        texture_weight: likewise, and by default four times that. Learnable.
        k: likewise.
        size: the kernel's odd side; by default enough for the widest candidate.
        kernel_weight: for `solver="joint"`, `β` on an image of 256²; it grows with the pixels. By default 4.
        kernel_exponent: its `p`; by default 2.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`.

    Examples:
        >>> blurred = operators.Blur(operators.disc_kernel(3.0))(torch.rand(64, 64))
        >>> SemiBlindDeblur("disc", iterations=5).solve(blurred).kernel_parameter.round()
        tensor([3.])
    """

    depths = {"admm": 150, "joint": 150}
    takes_operator = False
    takes_complex = False
    takes_symbolic_sizes = False
    fixed_options = ("spatial_dims", "spacing")
    shown_options = ("family",)
    # What modules stored by 0.1 have.
    _factor = REACH
    _is_guess = True
    _following_noise: tuple[str, ...] = ()

    def __init__(
        self,
        family: Fixed[Literal["gaussian", "disc", "out-of-focus", "motion"]] = "gaussian",
        start: Value | None = None,
        weight: Value | None = None,
        texture_weight: Value | None = None,
        k: Value = math.inf,
        size: OptionalCount = None,
        *,
        kernel_weight: Annotated[float | None, partial(_number_or, _KERNEL_WEIGHT, NON_NEGATIVE)] = None,
        kernel_exponent: Annotated[float | None, partial(_number_or, 2.0, Range(1.0))] = None,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        given = dict(zip(_WEIGHTS, (weight, texture_weight), strict=True))
        weights: Any = {name: _WEIGHTS[name] if value is None else value for name, value in given.items()}
        super().__init__(**weights, k=k, output=output, **options)
        self.family = family
        self.declare("start", STARTS[self.family] if start is None else start, POSITIVE, of_model=False)
        self.size = size
        if (kernel_weight, kernel_exponent) != (None, None):
            self._check_is_joint()
        self.kernel_weight = cast(float, kernel_weight)
        self.kernel_exponent = cast(float, kernel_exponent)
        self._factor = FAR_REACH
        self._is_guess = start is not None
        self._following_noise = tuple(name for name, value in given.items() if value is None)
        self._reach = blur_estimate.kernel_size(self.family, float(self.start.max()) * FAR_REACH) // 2
        self.is_global = True

    def apply_options(self) -> None:
        if (self.kernel_weight, self.kernel_exponent) != (_KERNEL_WEIGHT, 2.0):
            self._check_is_joint()
        if self.size is not None and self.size % 2 == 0:
            raise ValueError(f"size must be odd, got {self.size}")
        if self.solver == "joint" and self.family == "motion":
            raise ValueError("solver='joint' searches one width, but motion has an angle too; leave out solver")
        super().apply_options()

    def _check_is_joint(self) -> None:
        if self.solver != "joint":
            raise ValueError("kernel_weight and kernel_exponent belong to solver='joint'")

    def method(self, call: Call) -> str:
        return "admm" if self.solver == "joint" else super().method(call)

    def solver_name(self, call: Call, outcome: Outcome) -> str | None:
        return "joint" if self.solver == "joint" else super().solver_name(call, outcome)

    @property
    def _size(self) -> int:
        return self.size or 2 * math.ceil(self._reach) + 1

    def _kernel(self, found: BlurEstimate) -> Tensor:
        return blur_estimate.kernels(self.family, found.width, found.angle, self._size)

    def _blurred(self, call: Call, found: BlurEstimate) -> Call:
        kernel = self._kernel(found)
        blur: Operator = Blur(kernel, self.boundary)
        if self.family == "motion" or self.boundary != "reflect":
            blur = blur.prepared_for(call.data)
        else:
            # A round kernel is symmetric at every width, so the cosine basis diagonalises it and its derivative.
            basis = call.observation.basis("reflect")
            blur, stiffness = Multiplier(frequency_response(kernel, basis, "cc"), basis), blur.data_stiffness
            blur.data_stiffness = stiffness
        return replace(call, observation=replace(call.observation, operator=blur), inputs=call.inputs | {"blur": found})

    def _growth(self, found: BlurEstimate) -> Tensor:
        """The factor on the default weights that suits each sample's noise and blur."""
        sharpness = (self._kernel(found).flatten(1).norm(dim=1) / _NARROW).clamp(min=1)
        return sharpness * (found.sigma.clamp(min=_LEAST_NOISE) / _NOISE) ** _GROWTH

    def terms(self, call: Call) -> list[Term]:
        terms = super().terms(call)
        if call.depth is not None:
            return terms
        # ADMM's penalties assume that the image moves by about its contrast. Under too small a weight the amplified
        # noise takes it much farther, which an open run would follow for thousands of steps.
        suited = _WEIGHTS["weight"] * self._growth(call.inputs["blur"])
        share = (sample_mean(call["weight"]) / suited).clamp(_LEAST_SHARE, 1)
        for term in terms:
            term.stiffness = term.stiffness * share**_SOFTENING
        return terms

    def _from_spectrum(self, call: Call) -> BlurEstimate:
        if self.family == "motion":
            return blur_estimate.estimate_motion(call.start, call["start"], self._size)
        is_guess = self._is_guess or "start" in call.overridden
        return blur_estimate.estimate_width(call.start, self.family, call["start"], self._size, self._factor, is_guess)

    def _joint_energy(self, call: Call, found: BlurEstimate) -> Tensor:
        trial = self._blurred(call, found)
        outcome = run(self.make_solver(trial), Settings(_JOINT_DEPTH))
        slopes = safe_norm(self.gradient(pad(self._kernel(found), (1, 1, 1, 1))), 2)
        beta = self.kernel_weight * call.start[0].numel() / _JOINT_PIXELS
        return self.objective(trial, outcome.image, outcome.state) + beta * sample_sum(slopes**self.kernel_exponent)

    def bind(self, f: Tensor, operator: OperatorLike, parameters: dict[str, object]) -> Call:
        if parameters.get("start") is not None and self.size is None:
            raise ValueError("a start for one call needs a kernel that is known to be large enough; set size=")
        call = super().bind(f, operator, parameters)
        found = self._from_spectrum(call)
        # A sample with NaN in it must not stop the others.
        found = BlurEstimate(*(None if part is None else part.nan_to_num(1.0).to(call.data.dtype) for part in found))  # type: ignore[arg-type]
        growth = per_sample(self._growth(found), call.data)
        for name in self._following_noise:
            if call.leaves_open(self.parameter_slots()[name]):
                # A value that was set or loaded since stays as it is.
                call.values[name] = torch.where(call[name] == _WEIGHTS[name], call[name] * growth, call[name])
        if self.solver == "joint":
            found = blur_estimate.least_energy(found, call["start"], lambda trial: self._joint_energy(call, trial))
        self._warn_of_doubts(call, found)
        return self._blurred(call, found)

    def intensity_powers(self, call: Call) -> None:
        # Its weights and the noise that it reports are found before the units are.
        return None

    def _warn_of_doubts(self, call: Call, found: BlurEstimate) -> None:
        if not is_readable(call.start) or not blur_estimate.is_large_enough(call.start):
            return
        # This costs more than the deblurring. A training sees many batches, so one sample of each will do.
        is_training = needs_gradients(call.data, *call.values.values())
        judged = slice(1 if is_training else None)
        other = blur_estimate.better_family(call.start[judged], self.family, found.width[judged])
        at_limit = found.place.abs() > _AT_LIMIT
        if other is not None:
            doubt = f"the blur looks like {other!r}, not {self.family!r}, so the result may be worse than the input; "
            doubt += f"use family={other!r}"
        elif at_limit.any():
            doubt = f"the estimate of {found.width[at_limit][0]:.2g} pixels sits at a limit of the search; "
            doubt += "give a start beyond it, unless the image is not blurred"
        else:
            return
        warnings.warn(f"SemiBlindDeblur: {doubt}", stacklevel=6)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        found = call.inputs["blur"]
        fields = {"kernel_parameter": found.width, "kernel": self._kernel(found), "sigma": found.sigma}
        return (
            super().report(call, solver, outcome)
            | fields
            | ({} if found.angle is None else {"kernel_angle": found.angle})
        )

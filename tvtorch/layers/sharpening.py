"""Classical edge-sharpening models: graduated non-convexity, L0 smoothing and Perona–Malik diffusion."""

from typing import Literal, Unpack

from torch import Tensor

from .._utils.tensors import per_sample, sample_mean, sample_sum
from ..modeling import (
    NON_NEGATIVE,
    POSITIVE,
    POSITIVE_FRACTION,
    Call,
    Extent,
    GridLayer,
    GridOptions,
    Norm,
    Problem,
    RestorationLayer,
    RestorationOptions,
    Solver,
    StencilTerm,
    Value,
    tuning,
)
from ..modeling.options import Count, Fixed
from ..problems.diffusion import DiffusionEnergy
from ..prox import nonconvex
from ..prox.norms import safe_norm
from ..solvers.nonconvex.continuation import PenaltyContinuation
from ..solvers.nonconvex.diffusion import ExplicitDiffusion
from ..solvers.nonconvex.graduated import Graduated, grade
from ..solvers.nonconvex.reweighted import ReweightedInverse, Tangents

# The potential bends over this many steps, and the default depth then leaves it time to settle.
_BENDING_STEPS = 10
_GRADUATED_DEPTH = 12
_GRADUATED_INVERSE_DEPTH = 40
# The authors' schedule: the penalty starts at twice their λ, and doubles until it is about 10⁵.
_FIRST_PENALTY_PER_WEIGHT = 4
# With an operator the linear step is not exact, so each penalty gets several.
_L0_INVERSE_STEPS = 5
# About the best number of diffusion steps for noise 0.1.
_DIFFUSION_DEPTH = 15


class GraduatedNonconvexity(RestorationLayer):
    """Minimises `Σ weight·φ(|Ku|) + ½‖Au − f‖²` with `φ(t) = αt / (1 + αt)` (Nikolova, Ng and Tam, 2010).

    It starts from the convex `φ(t) = αt` and bends it over the first ten `iterations` (default 12), which avoids
    most poor local minima. Unlike the authors' penalty methods, both splittings carry multipliers, so they end
    at a stationary point of the energy itself.

    Args:
        weight: a number, one per sample, or a map. Small differences see a `TV` weight of `weight·alpha`.
            Learnable.
        alpha: jumps well above `1 / alpha` all cost the same. Learnable.
        order: 1 for the gradient, 2 for the Hessian.
        splitting: `"gradient"` splits off `Ku`, and `"image"` a copy of `u`.
        inner_iterations: splitting steps per iteration.
        **options: see `GridOptions` and `DataOptions`. With bounds or another data term, each iteration reweights
            a convex model instead, which always splits off `Ku`.

    Examples:
        >>> GraduatedNonconvexity(weight=0.02, order=2)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    has_minimiser = False
    has_local_regularizer = True
    shown_options = ("order", "splitting")

    def __init__(
        self,
        weight: Value = 0.06,
        alpha: Value = 2.0,
        order: Fixed[Literal[1, 2]] = 1,
        splitting: Literal["gradient", "image"] = "gradient",
        inner_iterations: Count = 10,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self.order = order
        self.splitting = splitting
        self.inner_iterations = inner_iterations
        self._stencil = self.gradient if order == 1 else self.grid.hessian()
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("alpha", alpha, POSITIVE)

    def default_iterations(self, call: Call) -> int:
        is_denoising = call.observation.whitened().operator is None and not self.needs_splitting(call)
        return _GRADUATED_DEPTH if is_denoising else _GRADUATED_INVERSE_DEPTH

    def _reweighted_solver(self, call: Call, stages: int) -> Solver:
        if self.splitting == "image":
            raise ValueError("splitting='image' needs fidelity='l2' and no bounds; use splitting='gradient'")
        alpha = call.field("alpha")
        convex = self.norm_penalty(call.field("weight") * alpha)

        def weights(image: Tensor, done: Tensor) -> tuple[Tensor]:
            length = safe_norm(self._stencil(image), self.norm_axes)
            bend = per_sample(grade(done, stages, alpha.dtype), length) * alpha
            return (convex.radius / (1 + bend * length) ** 2,)

        tangents = Tangents(weights, lambda radii: [Norm(radii[0], convex.axes)])
        stiffness = tuning.REWEIGHTED_GRADIENT if self.order == 1 else tuning.REWEIGHTED_HESSIAN
        basis = call.observation.basis(self.boundary)
        admm = self.split_solver(call, [StencilTerm(self._stencil, convex, stiffness)], basis)
        return ReweightedInverse(admm, self.inner_iterations, tangents)

    def make_solver(self, call: Call) -> Solver:
        term = StencilTerm(self._stencil, self.norm_penalty(call.field("weight")))
        basis = call.observation.basis(self.boundary)
        stages = min(call.depth or _BENDING_STEPS, _BENDING_STEPS)
        if self.needs_splitting(call):
            return self._reweighted_solver(call, stages)
        observation = call.observation.whitened()
        return Graduated(observation, term, call.field("alpha"), basis, stages, self.inner_iterations, self.splitting)

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        t = call.field("alpha") * safe_norm(self._stencil(image), self.norm_axes)
        return sample_sum(call.field("weight") * t / (1 + t)) + self.misfit(call, image)


class L0Smoothing(GridLayer):
    """Minimises `weight · #{Du ≠ 0} + ½‖Au − f‖²`, approximately, as Xu, Lu, Xu and Jia (2011) do.

    Each of the `iterations` (default 24) thresholds the gradient and doubles a penalty, which starts at
    `4·weight`. It flattens an image into patches with sharp borders, and is for stylising more than for heavy
    noise. Their `λ` is `2·weight`. `energy` counts differences above 0.002. Gradients treat the chosen edges as fixed,
    which suits a network but misses nearly all that `weight` does: find that with `learning.tune`.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        **options: see `GridOptions`.

    Examples:
        >>> L0Smoothing(weight=0.01, channels="coupled")(torch.rand(3, 16, 16)).shape
        torch.Size([3, 16, 16])
    """

    has_minimiser = False
    has_local_regularizer = True
    discrete_parameters = ("weight",)
    _STAGES = 24

    def __init__(self, weight: Value = 0.012, **options: Unpack[GridOptions]) -> None:
        super().__init__(**options)
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)

    def problem(self, call: Call) -> Problem:
        return Problem(
            call.observation,
            [StencilTerm(self.gradient, nonconvex.Count(self.checked_field(call.field("weight"), 1), self.norm_axes))],
        )

    def default_iterations(self, call: Call) -> int:
        return self._STAGES

    def make_solver(self, call: Call) -> Solver:
        first = _FIRST_PENALTY_PER_WEIGHT * sample_mean(call["weight"])
        inner = 1 if call.observation.operator is None else _L0_INVERSE_STEPS
        return PenaltyContinuation(
            self.problem(call), call.observation.basis(self.boundary), first, self._STAGES, inner
        )

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self.problem(call).energy((image,))


class PeronaMalik(GridLayer):
    """The diffusion of Perona and Malik (1990): `iterations` (default 15) steps of `u ← u + Δt·div(c(|Du|)·Du)`.

    It has no data term, so it takes no operator, and more iterations always smooth more. `energy` is what the
    flow descends: `Σ K²/2·log(1 + s²/K²)` or `Σ K²/2·(1 − exp(−s²/K²))`, with `s = |Du|`.
    `norm="anisotropic"` gives the authors' four-neighbour scheme.

    Args:
        contrast: `K`, the difference above which edges are kept. A number, one per sample, or a map. Learnable.
        diffusivity: `"rational"` for `c = 1 / (1 + s²/K²)`, `"exponential"` for `c = exp(−s²/K²)`.
        step: `Δt` as a fraction in (0, 1] of its stability limit, which is 1/4 in 2-D. Learnable by name.
        **options: see `GridOptions`.

    Examples:
        >>> PeronaMalik(contrast=0.1, iterations=5)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    has_minimiser = False
    takes_operator = False
    shown_options = ("diffusivity",)

    def __init__(
        self,
        contrast: Value = 0.08,
        diffusivity: Literal["rational", "exponential"] = "rational",
        step: float = 0.8,
        **options: Unpack[GridOptions],
    ) -> None:
        super().__init__(**options)
        self.diffusivity = diffusivity
        self.declare("contrast", contrast, POSITIVE, Extent.PIXEL)
        self.declare("step", step, POSITIVE_FRACTION, of_model=False)

    def default_iterations(self, call: Call) -> int:
        return _DIFFUSION_DEPTH

    def _energy(self, call: Call) -> DiffusionEnergy:
        contrast = self.checked_field(call.field("contrast"), 1)
        return DiffusionEnergy(self.gradient, self.norm_axes, contrast, self.diffusivity == "rational")

    def make_solver(self, call: Call) -> Solver:
        return ExplicitDiffusion(call.data, self._energy(call), call["step"])

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self._energy(call).value(image)

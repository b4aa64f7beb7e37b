"""One summand of a stated model: a weighted penalty on a linear map of the image."""

from collections.abc import Callable
from typing import Literal, cast, get_args

from torch import Tensor, nn

from .._utils.checks import broadcasts_to, choice
from .._utils.parameters import NON_NEGATIVE, POSITIVE, Extent, Learn, Parametrised, Slot, Value
from .._utils.tensors import sample_sum, tiny
from .._utils.waiting import can_check
from ..operators.base import Operator
from ..operators.differences import Derivative
from ..operators.generic import FunctionOperator, as_operator, is_linear
from ..operators.stencil import Grid
from ..potentials import Potential, Power
from ..problems.energies import LocalTerm, SmoothTerm
from ..problems.terms import OperatorTerm, StencilTerm, Term
from ..prox.given import GivenPenalty
from ..prox.norms import squared_norm
from ..prox.penalties import HuberNorm, Norm, Penalty, SquaredNorm
from . import tuning
from .call import Call

PenaltyName = Literal["l2", "l1", "huber", "squared"]
# Differences of a twentieth of the range count as edges, as for `potentials.Huber`.
_HUBER_THRESHOLD = 0.05
# A potential takes √(t² + this), as in `GeneralizedTV`, if it has a kink at zero. Otherwise a root needs far less.
_SMOOTHING = 1e-5
_NOT_LINEAR = "the regulariser's operator is not linear; use bias=False, or state the whole penalty as Energy(function)"


class Part(Parametrised):
    """What a `Model` is a sum of. It gives a `smooth_term` if it `is_smooth`, and else a `term`."""

    is_smooth = False

    def own_slots(self) -> dict[str, Slot]:
        """The part's parameters, without those of a user's module that it holds."""
        return {name: Slot(self, name) for name in self.declared}

    def smooth_term(self, call: Call, values: dict[str, Tensor], is_coupled: bool) -> SmoothTerm:
        raise NotImplementedError

    def term(self, call: Call, values: dict[str, Tensor], is_coupled: bool, is_alone: bool) -> Term:
        """This part for one call.

        Args:
            call: the call.
            values: the part's own parameters, by their own names.
            is_coupled: whether norms span the channels.
            is_alone: whether it is the model's only part.
        """
        raise NotImplementedError


class _OfPotential(Penalty):
    """Σ weight·φ(|field|), of which only the value is known."""

    def __init__(self, potential: Potential, values: dict[str, Tensor], axes: tuple[int, ...]) -> None:
        self.potential = potential
        self.values = values
        self.axes = axes

    def value(self, field: Tensor) -> Tensor:
        return sample_sum(self.density(field))

    def density(self, field: Tensor) -> Tensor:
        floor = _SMOOTHING if isinstance(self.potential, Power) else tiny(field) ** 0.5
        length = (squared_norm(field, self.axes) + floor).sqrt()
        own = [self.values[name] for name in self.potential.declared]
        return self.values["weight"] * self.potential.value_at(length, *own)


class Regularizer(Part):
    """`Σ weight·penalty(Ku)`, summed over pixels: one part of a `Model`.

    With `t` for the Euclidean norm of the values that `K` gives at one pixel:

    | `penalty` | at each pixel |
    |---|---|
    | `"l2"` | `t` |
    | `"l1"` | the sum of their absolute values |
    | `"huber"` | `t² / (2·threshold)` up to `threshold`, and `t − threshold / 2` beyond |
    | `"squared"` | `t²` |

    One of `tvtorch.potentials`, convex or not, gives `φ(t)`, and the model is then solved as with an `Energy`.
    Any other convex function `g` is an object with `prox(x, t)`, which returns the `z` that minimises
    `½‖z − x‖² + t·g(z)` for a tensor `t` that broadcasts against the batch `x`. deepinv's priors, which take it
    as `gamma=`, work too. In place of `prox` it may have `dual(y, t)`, the same for the conjugate of `g`. For
    `energy` it also needs `value(x)`, one number for each sample or each entry.

    Args:
        operator: `K`: an `Operator`, a linear function or module of a batch, or `None` for the image itself. With
            `Gradient`, `Hessian`, `Differences` or `None`, the first two penalties run in a fused kernel.
        penalty: see above.
        weight: a number, one per sample, or a map; with `"l1"` also one map for each output of `K`. Learnable.
        threshold: for `"huber"`; by default 0.05. Likewise. Learnable.
        learn: as for a layer. The parameters of a module given as `operator` or `penalty` learn in any case.

    Examples:
        >>> model = Model(Regularizer(operators.Gradient(1), "l1", 0.1))
        >>> model(torch.tensor([0.0, 1.0]))
        tensor([0.1000, 0.9000])
    """

    def __init__(
        self,
        operator: Operator | Callable[[Tensor], Tensor] | None,
        penalty: PenaltyName | object = "l2",
        weight: Value = 1.0,
        *,
        threshold: Value | None = None,
        learn: Learn = False,
    ) -> None:
        super().__init__()
        if isinstance(operator, type):
            raise TypeError(f"operator must be an instance; write {operator.__name__}()")
        if operator is not None and not as_operator(operator).is_linear:
            raise ValueError(_NOT_LINEAR)
        if isinstance(penalty, str):
            choice("penalty", penalty, get_args(PenaltyName))
        elif isinstance(penalty, type) or not (
            isinstance(penalty, Potential) or hasattr(penalty, "prox") or hasattr(penalty, "dual")
        ):
            raise TypeError(
                f"penalty must be one of {get_args(PenaltyName)}, a potential or an object with prox(x, t), got "
                f"{penalty!r}; for a function that gives an energy, use Energy"
            )
        self.operator = operator
        self.penalty = penalty
        self.declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        if penalty == "huber":
            self.declare("threshold", _HUBER_THRESHOLD if threshold is None else threshold, POSITIVE, Extent.PIXEL)
        elif threshold is not None:
            raise ValueError(f"threshold belongs to penalty='huber', not to {penalty!r}")
        self.mark_learned(learn)

    def own_slots(self) -> dict[str, Slot]:
        of_potential = self.penalty.parameter_slots() if isinstance(self.penalty, Potential) else {}
        return super().own_slots() | of_potential

    def _operator_for(self, image: Tensor) -> tuple[Operator | None, Tensor]:
        """The operator, prepared for images like this one, and its output there."""
        if self.operator is None:
            return None, image
        operator = as_operator(self.operator)
        if type(operator) is FunctionOperator and operator.input_shape is None:
            operator = operator.for_images(image.shape[1:])
            if can_check(image) and not is_linear(operator, image, image):
                raise ValueError(_NOT_LINEAR)
        field = operator(image)
        return operator.prepared_for(field), field

    def _penalty(self, values: dict[str, Tensor], axes: tuple[int, ...]) -> Penalty:
        if isinstance(self.penalty, Potential):
            return _OfPotential(self.penalty, values, axes)
        if not isinstance(self.penalty, str):
            return GivenPenalty(self.penalty, values["weight"])
        for name, value in values.items():
            if self.penalty != "squared" and any(value.shape[axis] > 1 for axis in axes):
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, but {self.penalty!r} takes one norm over the axes "
                    f"{axes}; give it one entry there, or use penalty='l1' with channels='independent'"
                )
        if self.penalty == "squared":
            return SquaredNorm(values["weight"])
        if self.penalty == "huber":
            return HuberNorm(values["weight"], axes, values["threshold"])
        return Norm(values["weight"], axes)

    def term(self, call: Call, values: dict[str, Tensor], is_coupled: bool, is_alone: bool) -> Term:
        image = call.start
        stencil = self.operator.stencil if isinstance(self.operator, Derivative) else None
        if self.operator is None and self.penalty in ("l2", "l1"):
            stencil = Grid.checked(image.ndim - 2).identity()
        if stencil is None:
            operator, field = self._operator_for(image)
            shape = tuple(field.shape)
        else:
            shape = (*image.shape[:2], stencil.size, *image.shape[2:])
        # A pixel's values lie along an axis of their own, or else are the channels that a convolution makes.
        outputs = tuple(range(2, len(shape) - image.ndim + 2))
        makes_channels = len(shape) == image.ndim and shape[1] != image.shape[1]
        axes = (1,) * (is_coupled or (makes_channels and self.penalty != "l1")) + outputs * (self.penalty != "l1")
        penalty = self._penalty({name: _spread(name, value, shape) for name, value in values.items()}, axes)
        if stencil is None:
            return OperatorTerm(operator, penalty)
        second_order = tuning.HESSIAN if is_alone else tuning.HESSIAN_BESIDE_GRADIENT
        return StencilTerm(stencil, penalty, second_order if stencil.order > 1 else 1.0)

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return isinstance(self.penalty, Potential)

    def smooth_term(self, call: Call, values: dict[str, Tensor], is_coupled: bool) -> SmoothTerm:
        term = self.term(call, values, is_coupled, is_alone=False)
        penalty = cast(_OfPotential, term.penalty)
        return LocalTerm(lambda image: penalty.density(term((image,))))

    def extra_repr(self) -> str:
        shown = [repr(part) for part in (self.operator, self.penalty) if not isinstance(part, nn.Module)]
        return ", ".join([*shown, super().extra_repr()])


def _spread(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A parameter in the rank of the operator's output."""
    if value.shape[2:].numel() == 1:
        spread = value.reshape(*value.shape[:2], *[1] * (len(shape) - 2))
    else:
        spread = value.reshape(*value.shape[:2], *[1] * (len(shape) - value.ndim), *value.shape[2:])
    if spread.ndim != len(shape) or not broadcasts_to(spread.shape, shape):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, which does not fit the operator's output {shape}")
    return spread

"""Operators from a function or a deepinv physics."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._utils.autodiff import Function, linear_map, linearised
from .._utils.parameters import POSITIVE
from .._utils.tensors import can_branch_on, sample_dot
from .._utils.waiting import can_wait_for, holds_anywhere
from .base import Operator, noise_like
from .matrix import Matrix as Matrix  # pickles of 0.2 look for it here
from .matrix import is_sparse_or_lazy, with_inferred_shape
from .nonlinear import Nonlinear
from .per_sample import with_tensors
from .sampling import Mask

# Far above rounding, even in half precision, and far below what a wrong operator gives.
_MISMATCH = 0.03
# A test of linearity goes this far beyond the data's largest value, or that beyond which its squares would overflow.
_BEYOND = 30.0
_LARGEST_PROBE = 1e12
_NO_ADJOINT = (
    "autograd cannot see through the operator, so it cannot derive its adjoint; if the function detaches its "
    "input or goes through NumPy, write FunctionOperator(function, adjoint=...)"
)
# ‖A‖² for each kind of batch.
_Norms = dict[Hashable, Tensor | float]


class _HasMaps(Protocol):
    def A(self, x: Tensor, /) -> Tensor: ...


class _HasShape(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


# What a layer takes as its operator: also a deepinv physics, or a sparse matrix.
OperatorLike = Operator | Callable[[Tensor], Tensor] | _HasMaps | _HasShape | None


@torch.no_grad()
def is_linear(function: Function, like: Tensor, data: Tensor) -> bool:
    """Whether it passes a test on images like this one. It waits for the device.

    A negative factor shows up offsets, powers and absolute values, one beyond the `data` clipping, and a sum medians.
    """
    first = noise_like(like)
    second = first.flatten(1).flip(1).view_as(first) ** 2
    factor = -_BEYOND * data.detach().abs().nan_to_num(posinf=0).amax().clamp(1, _LARGEST_PROBE)
    expected = factor * (function(first) + function(second))
    error = (function(factor * (first + second)) - expected).abs().amax()
    return not holds_anywhere(~(error <= _MISMATCH * expected.abs().amax()))


class FunctionOperator(Operator):
    """A linear function of a batch `(B, C, H, W)`, with its adjoint derived by autograd unless given.

    Args:
        function: must be linear and treat samples separately. Gradients reach the tensors it closes over.
        input_shape: one image's `(C, H, W)`, needed if the function changes the shape. The data passed to a
            layer must then have its batch axis.
        adjoint: the adjoint, if you have it. A function that leaves torch needs one, and then passes on gradients.
        norm: an upper bound on ‖A‖, if you have it. The function is then trusted to be linear. Otherwise a layer
            finds both out in about 65 calls, and again only if the function has changed or is being learned. To see
            whether it has, a call waits once for a GPU.
    """

    norm: float | None = None
    # Only a prepared operator has norms, since only then is the function known not to have changed.
    _norms: _Norms | None = None
    _last_call: tuple[Tensor, _Norms] | None = None

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        input_shape: Sequence[int] | None = None,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        norm: float | None = None,
    ) -> None:
        super().__init__()
        self.norm = POSITIVE.optional_number("norm", norm)
        self.function = function
        self._adjoint = adjoint
        self.input_shape = None if input_shape is None else tuple(input_shape)

    def forward(self, x: Tensor) -> Tensor:
        return linear_map(self.function, self._adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return linear_map(self._adjoint or self._derived_adjoint(y), self.function, y)

    def held(self) -> dict[str, Any]:
        return {name: value for name, value in super().held().items() if name != "_last_call"}

    def for_images(self, shape: Sequence[int]) -> "FunctionOperator":
        """This operator, told the `(C, H, W)` of its input."""
        return FunctionOperator(self.function, shape, self._adjoint, norm=self.norm)

    def _differentiable(self, x: Tensor) -> Tensor:
        try:
            output = self.function(x)
        except RuntimeError as error:
            if "numpy()" not in str(error):
                raise
            raise ValueError(_NO_ADJOINT) from error
        if not isinstance(output, Tensor):
            raise TypeError(f"an operator must return a tensor, got {type(output).__name__}; use torch.as_tensor")
        if x.requires_grad and torch.is_grad_enabled() and not output.requires_grad:
            raise ValueError(_NO_ADJOINT)
        return output

    @torch.no_grad()
    def _check_on_noise(self, y: Tensor, is_derived: bool) -> None:
        """Refuse a function that is not linear, or of which autograd saw only a part."""
        probe = noise_like(y)
        image = self.adjoint(probe)
        again = self(image)
        if not (again.isfinite().all() and is_linear(self, image, y)):
            raise TypeError(
                "the operator is not linear: a sum of multiples of two images does not give that of their data; "
                "wrap it as operators.Nonlinear(function), or give a known offset as background="
            )
        energy = sample_dot(image, image).sum()
        if is_derived and (sample_dot(again, probe).sum() - energy).abs() > _MISMATCH * energy:
            raise ValueError(_NO_ADJOINT)

    def _derived_adjoint(self, y: Tensor) -> Callable[[Tensor], Tensor]:
        shape = y.shape if self.input_shape is None else (len(y), *self.input_shape)
        output, adjoint = linearised(self._differentiable, y.new_zeros(shape))
        if output.shape != y.shape:
            raise ValueError(
                f"the function maps shape {tuple(shape)} to {tuple(output.shape)}, but the data has shape "
                f"{tuple(y.shape)}; give FunctionOperator the input_shape=(C, H, W) of one image"
            )
        return adjoint

    def prepared_for(self, y: Tensor) -> Operator:
        prepared = self.copied()
        prepared._adjoint = self._adjoint or self._derived_adjoint(y)
        is_probed = self.norm is None and can_branch_on(y) and can_wait_for(y)
        prepared._norms = self._norms_for(prepared, y) if is_probed else None
        return prepared

    def _norms_for(self, prepared: "FunctionOperator", y: Tensor) -> _Norms:
        """The last call's norms if the function answers a probe as it did then, and else a check and none."""
        answer = prepared(prepared.adjoint(noise_like(y)))
        earlier, norms = self._last_call or (None, {})
        if (
            earlier is None
            or answer.requires_grad
            or (earlier.dtype, earlier.device) != (answer.dtype, answer.device)
            or not earlier.equal(answer)
        ):
            prepared._check_on_noise(y, is_derived=self._adjoint is None)
            norms = {}
        self._last_call = None if answer.requires_grad else (answer, norms)
        return norms

    def squared_norm(self, x: Tensor) -> Tensor | float:
        if self.norm is not None:
            return self.norm**2
        norms = self._norms
        if norms is None:
            return super().squared_norm(x)
        key = x.shape, x.dtype, torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        if key not in norms:
            norms[key] = super().squared_norm(x)
        return norms[key]

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return super().missing_axes(y, spatial_dims) if self.input_shape is None else 0


def _as_it_is_now(physics: Any) -> Any:
    """deepinv's trainers give a physics new tensors for the next batch, and backward must still find these."""
    is_module = isinstance(physics, nn.Module) and not torch.compiler.is_compiling()
    return with_tensors(physics, lambda x: x) if is_module else physics


class _Physics(FunctionOperator):
    def __init__(self, physics: Any) -> None:
        physics = _as_it_is_now(physics)
        super().__init__(physics.A, adjoint=physics.A_adjoint)
        self.physics = physics

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return 0


def _only(result: Tensor | tuple[Tensor]) -> Tensor:
    (tensor,) = result if isinstance(result, tuple) else (result,)
    return tensor


class _WithAdjoint(FunctionOperator):
    """A module with `forward` and `adjoint`. Those of mrpro return tuples of one tensor."""

    def __init__(self, module: Any) -> None:
        super().__init__(lambda x: _only(module(x)), adjoint=lambda y: _only(module.adjoint(y)))
        self.module = module


def is_operator_like(value: object) -> bool:
    """Whether `as_operator` is meant for it, as it is not for a picture or a label."""
    is_function = callable(value) and (isinstance(value, nn.Module) or not hasattr(value, "to"))
    return is_function or is_sparse_or_lazy(value) or callable(getattr(value, "A", None))


def as_operator(operator: Any, data: Tensor | None = None, spatial_dims: int = 2) -> Operator:
    """An `Operator` from a deepinv physics, a linear function or, given the `data`, a sparse matrix."""
    if isinstance(operator, Operator):
        has_nonlinear_part = operator.is_linear and any(isinstance(part, Nonlinear) for part in operator.modules())
        return Nonlinear(operator) if has_nonlinear_part else operator
    if is_sparse_or_lazy(operator):
        if data is None:
            raise TypeError("here a matrix needs the shape of the image; pass Matrix(matrix, (H, W))")
        return with_inferred_shape(operator, data, spatial_dims)
    if hasattr(operator, "A"):
        # Some of deepinv's physics that are not linear have an `A_adjoint` all the same.
        kinds = {kind.__name__ for kind in type(operator).__mro__ if kind.__module__.startswith("deepinv.")}
        if not hasattr(operator, "A_adjoint") or (kinds and "LinearPhysics" not in kinds):
            return Nonlinear(_as_it_is_now(operator))
        if "Inpainting" in kinds and type(operator).__module__.startswith("deepinv."):
            # Solvers fill holes far faster if they know that they are holes.
            return Mask(operator.mask)
        # Calling a physics would add its noise.
        return _Physics(operator)
    if isinstance(operator, nn.Module) and callable(getattr(operator, "adjoint", None)):
        return _WithAdjoint(operator)
    if callable(operator):
        return FunctionOperator(operator)
    raise TypeError(
        f"operator must be an Operator, a deepinv physics or a linear function, got {type(operator).__name__}; "
        "wrap a kernel as Blur(kernel) and a mask as Mask(known), and pass parameters by name"
    )


class InPrecision(Operator):
    """Runs an operator with tensors of its own in their precision, for a layer that computes in a higher one."""

    def __init__(self, operator: Operator, dtype: torch.dtype) -> None:
        super().__init__()
        self.operator = operator
        self.dtype = dtype

    def _through(self, function: Function, x: Tensor) -> Tensor:
        result = function(x.to(self.dtype))
        return result.to(torch.promote_types(result.dtype, x.real.dtype))

    def forward(self, x: Tensor) -> Tensor:
        return self._through(self.operator, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through(self.operator.adjoint, y)

    def squared_norm(self, x: Tensor) -> Tensor | float:
        bound = self.operator.squared_norm(x.to(self.dtype))
        return bound.to(x.real.dtype) if isinstance(bound, Tensor) else bound

    def prepared_for(self, y: Tensor) -> Operator:
        return InPrecision(self.operator.prepared_for(y.to(self.dtype)), self.dtype)

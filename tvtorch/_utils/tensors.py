"""Per-sample arithmetic on batch-first tensors, and checks of what a tensor allows."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from .internals import has_forward_mode, has_transform, is_fake, wrappings

Tree = TypeVar("Tree")

# The median absolute value of a Gaussian, over its deviation.
MEDIAN_ABSOLUTE = 0.6745


class Orthonormal(Protocol):
    """A real orthonormal transform that keeps the shape, as a traced kernel calls it."""

    axes: tuple[int, ...]

    def transformed(self, x: Tensor, inverse: bool) -> Tensor: ...

    def matrix(self, length: int, dtype: torch.dtype) -> Tensor | None:
        """The matrix that multiplies a row from the right, if the transform takes each axis by itself."""


class Symbolic:
    """Stands in for a tensor while a function is traced for a kernel."""

    def difference(self, step: tuple[str, int], periodic: bool) -> Any:
        """One step of a stencil: see `operators.taps`."""
        raise NotImplementedError

    def transformed(self, transform: Orthonormal, inverse: bool) -> Any:
        raise NotImplementedError

    def along_edges(self, neighbors: Tensor, is_adjoint: bool) -> Any:
        """An image's value at the end of each edge of a graph, or for a field on the edges the adjoint of each."""
        raise NotImplementedError

    def reduced(self, operation: str) -> Any:
        """Each sample's "total" or "peak"."""
        raise NotImplementedError


def tiny(x: Tensor) -> float:
    """A floor for squared quantities whose power -3/2, met in backward passes, is still finite."""
    return 1e-120 if x.dtype in (torch.float64, torch.complex128) else 1e-24


def squared(x: Tensor) -> Tensor:
    """|x|², smooth at zero for complex tensors too."""
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def is_continuous(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def widened(x: Tensor) -> Tensor:
    """`x` in at least single precision."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """One value per sample (or one for all), shaped to broadcast against `like`."""
    return values.reshape(values.numel(), *[1] * (like.ndim - 1))


def rows(x: Tensor) -> Tensor:
    """`x` as a matrix with one row per sample."""
    return x.flatten(1) if x.ndim > 1 else x.reshape(x.numel(), 1)


def sample_sum(x: Tensor) -> Tensor:
    return x.reduced("total") if isinstance(x, Symbolic) else rows(x).sum(1)


def sample_peak(x: Tensor) -> Tensor:
    """Each sample's largest value, without a gradient: a shift that keeps exponentials finite."""
    return x.reduced("peak") if isinstance(x, Symbolic) else rows(x.detach()).amax(1)


def sample_mean(x: Tensor) -> Tensor:
    return rows(x).mean(1)


def sample_dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each pair of samples."""
    return sample_sum((a.conj() * b).real)


def spatial_axes(x: Tensor) -> tuple[int, ...]:
    """The axes after batch and channel."""
    return tuple(range(2, x.ndim))


def safe_divide(numerator: Tensor, denominator: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """The quotient, and 0 with a zero gradient where the denominator is not above `floor`."""
    usable = denominator > floor + tiny(denominator) ** 0.5
    return numerator * usable / torch.where(usable, denominator, 1)


def leaves(tree: Tensor | tuple) -> list[Tensor]:
    """The tensors of nested tuples, in order."""
    if isinstance(tree, tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree]


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching tensors of nested, possibly named, tuples."""
    if not isinstance(tree, tuple):
        return function(tree, *others)  # type: ignore[return-value]
    branches = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]  # type: ignore[call-overload]
    return type(tree)(*branches) if hasattr(tree, "_fields") else tuple(branches)  # type: ignore[return-value]


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return not torch.compiler.is_compiling() and has_transform()


def can_branch_on(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor with values, which no compiler or `torch.func` transform has in hand."""
    if torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing():
        return False
    return not (x.is_meta or is_fake(x))


def needs_gradients(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in values)


def carries_derivative(*tensors: Tensor) -> bool:
    """Whether any kind of differentiation follows one of them. Under `vmap`, `requires_grad` does not tell."""
    return has_forward_mode() or needs_gradients(*[layer for x in tensors for layer in wrappings(x)])


def is_plain(*tensors: Tensor) -> bool:
    """Whether nothing records what happens to these tensors, so that results may be built in place."""
    is_traced = torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing()
    return not (is_traced or needs_gradients(*tensors) or any(isinstance(x, Symbolic) for x in tensors))


def is_readable(x: Tensor) -> bool:
    """Whether Python can look at the values of `x` for free."""
    return x.device.type == "cpu" and can_branch_on(x)


def has_gaps(x: Tensor) -> bool:
    """Whether any value is NaN or infinite. A sum is the quicker first look."""
    return not (x.sum().isfinite() or x.isfinite().all())

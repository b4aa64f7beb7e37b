"""What every linear operator offers, and composition."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.checks import floating
from .._utils.tensors import per_sample, safe_divide, sample_dot, sample_sum, squared
from ..prox.norms import safe_root
from .spectral import Basis

_POWER_ITERATIONS = 30
# The power method approaches the norm from below.
_POWER_MARGIN = 1.1


class Operator:
    """A linear map `A` from images to measurements.

    `A(x)` applies it, `A.adjoint(y)` its adjoint, and `A @ B` is `A` after `B`. A subclass needs `__call__`
    and `adjoint`, and must treat the samples of a batch separately. Overriding `squared_norm` with a known
    bound saves a power iteration per solve.
    """

    # The boundary whose basis suits `_gram_bound`, if one does.
    _boundary: str | None = None
    # How stiffly ADMM should hold the data term: high where `_gram_bound` is near exact, low where the
    # operator drops pixels, which a stiff term would pin in place. The values are tuned.
    _data_stiffness = 20.0
    # Whether `_gram_bound` in the preferred basis is AᴴA itself.
    _is_diagonal = False

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint, Aᴴ."""
        raise NotImplementedError

    def squared_norm(self, x: Tensor) -> Tensor | float:
        """An upper bound on ‖A‖² for batches shaped like `x`: a number, or one per sample."""
        v = _noise_like(x)
        for _ in range(_POWER_ITERATIONS):
            image = self.adjoint(self(v))
            length = safe_root(sample_sum(squared(image)))
            v = safe_divide(image, per_sample(length, image))
        return _POWER_MARGIN * length

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _for_data(self, y: Tensor) -> "Operator":
        """This operator with whatever can be computed once for a batch of measurements like `y`."""
        return self

    def _missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        """How many of the batch and channel axes `y` leaves out."""
        return spatial_dims + 2 - y.ndim

    def _on_tile(self, cut: Callable[[Tensor], Tensor]) -> "Operator":
        """This operator on one tile, given a function that cuts the tile out of a map."""
        raise ValueError(f"{self!r} cannot be split into tiles; only masks and reflecting blurs can")

    def _measured(self, y: Tensor) -> Tensor:
        """`y`, with zeros where nothing was measured."""
        return y

    def _estimate(self, y: Tensor) -> Tensor:
        """A first guess of the image: by default the multiple of Aᴴy that fits best."""
        image = self.adjoint(y)
        again = self(image)
        return image * per_sample(safe_divide(sample_dot(again, y), sample_dot(again, again)), image)

    def _gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        """A multiplier in `basis` that dominates AᴴA."""
        bound = self.squared_norm(x)
        return per_sample(bound, x) if isinstance(bound, Tensor) else bound


class Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self._boundary = inner._boundary
        self._data_stiffness = (outer._data_stiffness * inner._data_stiffness) ** 0.5

    def __call__(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared_norm(self, x: Tensor) -> Tensor | float:
        return self.outer.squared_norm(self.inner(x)) * self.inner.squared_norm(x)

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"

    def _for_data(self, y: Tensor) -> Operator:
        outer = self.outer._for_data(y)
        return Composition(outer, self.inner._for_data(outer.adjoint(y)))

    def _missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return self.outer._missing_axes(y, spatial_dims)

    def _on_tile(self, cut: Callable[[Tensor], Tensor]) -> Operator:
        return self.outer._on_tile(cut) @ self.inner._on_tile(cut)

    def _measured(self, y: Tensor) -> Tensor:
        return self.outer._measured(y)

    def _estimate(self, y: Tensor) -> Tensor:
        return self.inner._estimate(self.outer._estimate(y))

    def _gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        outer = self.outer.squared_norm(self.inner(x))
        return (per_sample(outer, x) if isinstance(outer, Tensor) else outer) * self.inner._gram_bound(x, basis)


def _noise_like(x: Tensor) -> Tensor:
    """The same hashed noise for every sample. It leaves the random generator alone."""
    index = torch.arange(x[0].numel(), device=x.device, dtype=torch.float64)
    noise = torch.frac(torch.sin(index + 1).abs() * 43758.5453) - 0.3
    return noise.reshape(x.shape[1:]).to(x.dtype).expand(x.shape)


def check_adjoint(operator: Operator, x: Tensor, rtol: float | None = None) -> float:
    """Test ⟨Au, v⟩ = ⟨u, Aᴴv⟩ on random `u` shaped like `x`, and return the relative mismatch.

    Raises `ValueError` above `rtol`, by default 1e-4 in single and 1e-10 in double precision.
    """
    from .generic import as_operator

    operator = as_operator(operator)
    generator = torch.Generator().manual_seed(0)

    def random_like(like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

    u = random_like(floating("x", x))
    image = operator(u)
    # Correlating v with Au keeps both products far from zero, so a wrong adjoint cannot hide in rounding.
    v = image + random_like(image) * squared(image).mean().sqrt()
    back = operator.adjoint(v)
    if back.shape != u.shape:
        raise ValueError(f"the adjoint returns shape {tuple(back.shape)} for images of shape {tuple(u.shape)}")
    left, right = (image.conj() * v).real.sum().item(), (u.conj() * back).real.sum().item()
    mismatch = abs(left - right) / max(abs(left), abs(right), 1e-300)
    if not mismatch <= (rtol if rtol is not None else 1e-10 if x.real.dtype == torch.float64 else 1e-4):
        raise ValueError(
            f"{operator!r} and its adjoint disagree: <Au, v> = {left:.8g} but <u, A*v> = {right:.8g}; "
            "check the boundary rule and kernel flip, or let FunctionOperator derive the adjoint"
        )
    return mismatch

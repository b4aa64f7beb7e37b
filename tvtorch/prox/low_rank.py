"""Singular value thresholding, through the small Gram matrix and with a backward pass of its own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.autodiff import Context, replayed_gradients
from .._utils.devices import product, wide
from .._utils.tensors import is_transformed, sample_mean, sample_sum
from .groups import Groups
from .newton_schulz import clipping_by_products
from .norms import safe_root
from .patches import Tiling
from .penalties import Penalty


def gram(matrix: Tensor) -> Tensor:
    """M Mᵀ in full precision. NaN would make `eigh` raise for the whole batch, so it is dropped here; M keeps it."""
    precise = wide(matrix)
    return torch.nan_to_num(product(precise, precise.mT), 0.0, 0.0, 0.0)


def _removed_share(values: Tensor, threshold: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """min(1, (τ/σ)^power) for σ² = `values`, and the least σ² that it takes for above τ²."""
    floor = torch.addcmul(1e-15 * values[..., -1:].abs() + 1e-60, threshold, threshold)
    ratio = threshold * torch.maximum(values, floor).rsqrt()
    return ratio if power == 1 else ratio**power, floor


def _jacobian(matrix: Tensor, threshold: Tensor, power: float) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvectors, the divided differences of that share over pairs of eigenvalues, and its derivative by τ."""
    values, vectors = torch.linalg.eigh(matrix)
    share, floor = _removed_share(values, threshold, power)
    inverse = torch.where(values > floor, values.rsqrt(), 0)
    half_slope = share * inverse.square() * (-power / 4)
    gaps = values[..., :, None] - values[..., None, :]
    reach = 1e-7 * values.abs() + 1e-60
    close = gaps.abs() <= reach[..., :, None] + reach[..., None, :]
    quotients = (share[..., :, None] - share[..., None, :]) / gaps.masked_fill(close, 1)
    quotients = torch.where(close, half_slope[..., :, None] + half_slope[..., None, :], quotients)
    return vectors, quotients, inverse if power == 1 else power * (threshold * inverse) ** (power - 1) * inverse


class _Clipper(torch.autograd.Function):
    """The matrix function `_removed_share` of a Gram matrix.

    Backward uses the divided differences of Daleckii and Krein, which stay finite where eigenvalues meet.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, threshold: Tensor, power: float) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        return product(vectors * _removed_share(values, threshold, power)[0][..., None, :], vectors.mT)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.power = inputs[2]

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        matrix, threshold = saved = ctx.saved_tensors
        if torch.is_grad_enabled() and not is_transformed():
            if ctx.power != 1:
                raise RuntimeError("LowPatchRank has second derivatives only for exponent=1")
            return *replayed_gradients(clipping_by_products, saved, grad), None
        # An adjoint run comes back to one step many times.
        ctx.jacobian = getattr(ctx, "jacobian", None) or _jacobian(matrix, threshold, ctx.power)
        vectors, quotients, by_threshold = ctx.jacobian
        rotated = product(product(vectors.mT, torch.lerp(grad, grad.mT, 0.5)), vectors)
        to_threshold = (rotated.diagonal(0, -2, -1) * by_threshold).sum(-1, keepdim=True)
        return product(product(vectors, rotated * quotients), vectors.mT), to_threshold, None


def clip_singular_values(matrix: Tensor, threshold: Tensor, exponent: float = 1.0) -> Tensor:
    """What thresholding removes from `matrix` (..., m, n). `threshold` broadcasts against (..., 1).

    An `exponent` below 1 gives the p-shrinkage of Chartrand (2009), which spares large singular values.
    """
    if matrix.shape[-2] > matrix.shape[-1]:
        return clip_singular_values(matrix.mT, threshold, exponent).mT
    shape = matrix.shape
    threshold = wide(threshold).expand(*shape[:-2], 1).reshape(-1, 1)
    matrix = matrix.reshape(-1, *shape[-2:])
    # On a GPU `eigh` waits for its error code, exporters lack it, and its own derivative fails where values meet.
    if exponent == 1 and (matrix.device.type != "cpu" or is_transformed() or torch.compiler.is_compiling()):
        share = clipping_by_products(gram(matrix), threshold)
    else:
        share = _Clipper.apply(gram(matrix), threshold, 2 - exponent)
    return product(share.to(matrix.dtype), matrix).reshape(shape)


class PatchNuclearNorm(Penalty):
    """Σ share·γ·‖patch matrix‖₊ over some tilings, with γ = weight·(√rows + √columns).

    With several tilings, or patches that overlap, the proximal map is the mean of theirs, which is that of their
    proximal average. Both that and p-shrinkage depend on the step, so it must stay fixed.
    """

    def __init__(self, weight: Tensor, tilings: Sequence[Tiling | Groups], shares: Tensor, exponent: float) -> None:
        self.weight = weight
        self.tilings = tilings
        self.shares = shares
        self.exponent = exponent
        self.allows_growth = len(tilings) == 1 and exponent == 1 and isinstance(tilings[0], Tiling)

    def threshold(self, matrix: Tensor) -> Tensor:
        weight = self.weight.reshape(*self.weight.shape[:2], *[1] * (matrix.ndim - 3))
        return weight * (matrix.shape[-2] ** 0.5 + matrix.shape[-1] ** 0.5)

    def value(self, field: Tensor) -> Tensor:
        norms = []
        for tiling in self.tilings:
            matrix = tiling.matrix(field)
            norms.append(
                sample_sum(self.threshold(matrix) * torch.linalg.svdvals(matrix.nan_to_num()))
                / (tiling.overlap if isinstance(tiling, Groups) else 1)
            )
        return (torch.stack(norms, 1) * self.shares).sum(1)

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        parts = []
        for tiling, share in zip(self.tilings, self.shares.unbind(), strict=True):
            matrix = tiling.matrix(point)
            part = tiling.image(clip_singular_values(matrix, self.threshold(matrix), self.exponent), point)
            parts.append(share * part if len(self.tilings) > 1 else part)
        return sum(parts[1:], parts[0])

    def pull(self) -> Tensor:
        return sample_mean(self.weight)

    def patterns(self, point: Tensor, tiling: Tiling) -> tuple[Tensor, Tensor]:
        """Which left singular vectors survive thresholding, and the vectors as rows, strongest first."""
        matrix = tiling.matrix(point)
        values, vectors = torch.linalg.eigh(gram(matrix))
        noise = 1e-4 * safe_root(values[..., -1:])
        kept = (safe_root(values) > torch.maximum(1.001 * self.threshold(matrix), noise)).flip(-1)
        return kept, vectors.mT.flip(-2).to(point.dtype) * kept[..., None]

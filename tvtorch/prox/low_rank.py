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
    return torch.nan_to_num(precise @ precise.mT, 0.0, 0.0, 0.0)


def _removed_share(values: Tensor, threshold: Tensor, power: float) -> tuple[Tensor, Tensor, Tensor]:
    """min(1, (τ/σ)^power) for σ² = `values`, and its derivatives with respect to σ² and τ."""
    floor = threshold * threshold + 1e-15 * values[..., -1:].abs() + 1e-60
    above = values > floor
    inverse = torch.maximum(values, floor).rsqrt()
    ratio = threshold * inverse
    share = ratio**power
    return (
        share,
        -power / 2 * share * inverse * inverse * above,
        power * ratio ** (power - 1) * inverse * above,
    )


class _Clipper(torch.autograd.Function):
    """The matrix function `_removed_share` of a Gram matrix.

    Backward uses the divided differences of Daleckii and Krein, which stay finite where eigenvalues meet.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, threshold: Tensor, power: float) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * _removed_share(values, threshold, power)[0][..., None, :] @ vectors.mT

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
        values, vectors = ctx.spectrum = getattr(ctx, "spectrum", None) or torch.linalg.eigh(matrix)
        share, by_value, by_threshold = _removed_share(values, threshold, ctx.power)
        rotated = vectors.mT @ (grad + grad.mT) / 2 @ vectors
        gaps = values[..., :, None] - values[..., None, :]
        close = gaps.abs() <= 1e-7 * (values[..., :, None].abs() + values[..., None, :].abs()) + 1e-60
        quotients = (share[..., :, None] - share[..., None, :]) / torch.where(close, 1, gaps)
        quotients = torch.where(close, (by_value[..., :, None] + by_value[..., None, :]) / 2, quotients)
        to_threshold = (rotated.diagonal(0, -2, -1) * by_threshold).sum(-1, keepdim=True)
        return vectors @ (rotated * quotients) @ vectors.mT, to_threshold, None


def clip_singular_values(matrix: Tensor, threshold: Tensor, exponent: float = 1.0) -> Tensor:
    """What thresholding removes from `matrix` (..., m, n). `threshold` broadcasts against (..., 1).

    An `exponent` below 1 gives the p-shrinkage of Chartrand (2009), which spares large singular values.
    """
    if matrix.shape[-2] > matrix.shape[-1]:
        return clip_singular_values(matrix.mT, threshold, exponent).mT
    threshold = wide(threshold).expand(*matrix.shape[:-2], 1)
    # On a GPU `eigh` waits for its error code, exporters lack it, and its own derivative fails where values meet.
    if exponent == 1 and (matrix.device.type != "cpu" or is_transformed() or torch.compiler.is_compiling()):
        share = clipping_by_products(gram(matrix), threshold)
    else:
        share = _Clipper.apply(gram(matrix), threshold, 2 - exponent)
    return product(share.to(matrix.dtype), matrix)


def threshold_singular_values(matrix: Tensor, threshold: Tensor, exponent: float = 1.0) -> Tensor:
    """The proximal map of `threshold` times the nuclear norm."""
    return matrix - clip_singular_values(matrix, threshold, exponent)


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
            parts.append(
                share * tiling.image(clip_singular_values(matrix, self.threshold(matrix), self.exponent), point)
            )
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

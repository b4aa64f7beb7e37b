"""The Radon transform as an operator."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..._utils.autodiff import Context
from ..._utils.checks import choice, floating
from ..._utils.devices import resident, widest
from ..._utils.internals import constant_when_compiled, real_tensors, wrappings
from ..._utils.tensors import is_plain, is_readable, widened
from ..base import Operator
from ..spectral import Basis
from . import in_torch
from .filtered import Reconstruction
from .geometry import Geometry


def _on_planes(function: Callable[[Tensor], Tensor], x: Tensor, shape: tuple[int, int]) -> Tensor:
    """A real linear `function` of `(N, rows, columns)`, for any leading axes and kind of number."""
    if x.is_complex():
        return torch.complex(*_on_planes(function, torch.stack([x.real, x.imag]), shape))
    if not x.numel():
        return x.sum((-2, -1), keepdim=True).expand(*x.shape[:-2], *shape)
    return function(widened(x).reshape(-1, *x.shape[-2:])).reshape(*x.shape[:-2], *shape).to(x.dtype)


class _Scanner:
    """The tables of one geometry. They are no attributes of the module, so `.half()` cannot round them."""

    def __init__(self, geometry: Geometry) -> None:
        self.size = geometry.size
        self.views = len(geometry.angles)
        self.rays = geometry.rays()
        self.tables = {torch.device("cpu"): torch.from_numpy(np.stack(self.rays))}
        self.reconstruction = Reconstruction(geometry)
        self.norm: float | None = None
        self.symbol: Tensor | None = None

    def _table(self, device: torch.device) -> Tensor:
        return resident(self.tables[torch.device("cpu")], device, widest(device))

    def project(self, pictures: Tensor) -> Tensor:
        if not (is_readable(pictures) and is_plain(pictures)):
            return in_torch.project(pictures, self._table(pictures.device))
        from . import kernel

        return torch.from_numpy(kernel.project(pictures.numpy(force=True), self.rays))

    def back_project(self, sums: Tensor) -> Tensor:
        if not (is_readable(sums) and is_plain(sums)):
            return in_torch.back_project(sums, self._table(sums.device), self.size)
        from . import kernel

        return torch.from_numpy(kernel.back_project(sums.numpy(force=True), self.rays, self.size))


@constant_when_compiled
def _squared_norm(operator: "Radon") -> float:
    from . import bounds

    scanner = operator.scanner
    scanner.norm = scanner.norm or bounds.squared_norm(scanner.rays, scanner.size)
    return scanner.norm


@constant_when_compiled
def _cosine_symbol(operator: "Radon") -> Tensor:
    from . import bounds

    scanner = operator.scanner
    if not isinstance(scanner.symbol, Tensor):
        with real_tensors(), torch.inference_mode(False):
            symbol = torch.from_numpy(bounds.cosine_symbol(scanner.rays, scanner.size, scanner.views))
        scanner.symbol = wrappings(symbol)[-1]
    return scanner.symbol


class _Projection(torch.autograd.Function):
    """One of the scanner's two maps. Autograd by itself would keep every index and weight, which is the matrix."""

    @staticmethod
    def forward(x: Tensor, scanner: _Scanner, is_adjoint: bool) -> Tensor:
        return scanner.back_project(x) if is_adjoint else scanner.project(x)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple, output: Tensor) -> None:
        _, ctx.scanner, ctx.is_adjoint = inputs

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(grad, ctx.scanner, not ctx.is_adjoint), None, None

    @staticmethod
    def jvp(ctx: Context, tangent: Tensor, *others: None) -> Tensor:
        return _Projection.apply(tangent, ctx.scanner, ctx.is_adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple, x: Tensor, scanner: _Scanner, is_adjoint: bool) -> tuple[Tensor, int]:
        planes = x.movedim(axes[0], 0)
        return _Projection.apply(planes.flatten(0, 1), scanner, is_adjoint).unflatten(0, planes.shape[:2]), 0


def _projected(scanner: _Scanner, is_adjoint: bool, x: Tensor) -> Tensor:
    if is_plain(x) or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return _Projection.forward(x, scanner, is_adjoint)
    return _Projection.apply(x, scanner, is_adjoint)


class Radon(Operator):
    """The line integrals of a CT scan, which take `(..., size, size)` to a sinogram `(..., angles, detectors)`.

    A volume is projected slice by slice. All lengths are in the picture's pixels, and the picture turns about its
    `centre`. At 0° the rays run up its columns and the detectors count from left to right, and the scanner turns
    anticlockwise. That is as in ASTRA. For a sinogram of scikit-image, swap its axes and pass `centre="pixel"`.

    A ray is interpolated linearly in each row or column that it crosses (Joseph, 1982), and `adjoint` is the exact
    transpose. No matrix is built.

    Args:
        angles: in degrees, in any order.
        size: the side of the picture.
        detectors: how many there are in a row; by default enough to see the picture's diagonal.
        spacing: the distance between two detectors, measured on the detector.
        offset: how far the shadow of the axis lies from the detector's middle, towards its last entry.
        source_distance: from the axis to the source of a fan beam. By default the beam is parallel.
        detector_distance: from the axis to the flat detector of a fan beam; by default 0.
        centre: where the axis is. `"middle"` is the geometric middle of the picture and of the detector. `"pixel"` is
            the entry at `n // 2` of each, as in scikit-image, which for an even `n` is half an entry further on.

    Examples:
        >>> ct = Radon([0, 90], 2, detectors=2)
        >>> ct(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([[4., 6.],
                [7., 3.]])
    """

    basis_boundary = "reflect"
    takes_any_precision = True

    def __init__(
        self,
        angles: Tensor | Sequence[float] | Any,
        size: int,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        offset: float = 0.0,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        centre: Literal["middle", "pixel"] = "middle",
    ) -> None:
        super().__init__()
        geometry = Geometry.checked(angles, size, detectors, spacing, offset, source_distance, detector_distance)
        if choice("centre", centre, ("middle", "pixel")) == "pixel":
            geometry = geometry.through_pixels()
        self.size = geometry.size
        self.detectors = geometry.detectors
        self.scanner = _Scanner(geometry)

    def _sinogram(self, y: Tensor) -> Tensor:
        views = self.scanner.views
        if floating("the sinogram", y).shape[-2:] == (views, self.detectors):
            return y
        if y.shape[-2:] == (self.detectors, views):
            remedy = "swap its last axes with .mT"
        elif y.ndim > 1 and y.shape[-2] == views:
            remedy = f"pass detectors={y.shape[-1]}"
        else:
            remedy = "angles needs one entry for each of its rows"
        raise ValueError(
            f"a sinogram of shape {tuple(y.shape)} does not end in {views} angles and {self.detectors} detectors; "
            f"{remedy}"
        )

    def forward(self, x: Tensor) -> Tensor:
        if floating("the picture", x).shape[-2:] != (self.size, self.size):
            raise ValueError(f"Radon has size={self.size}, but the picture has shape {tuple(x.shape)}")
        scanner = self.scanner
        shape = scanner.views, self.detectors
        return _on_planes(lambda planes: _projected(scanner, False, planes), x, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        scanner = self.scanner

        def spread(planes: Tensor) -> Tensor:
            return _projected(scanner, True, planes.flatten(1))

        return _on_planes(spread, self._sinogram(y), (self.size, self.size))

    def fbp(self, y: Tensor, filter: Literal["ramp", "hann"] = "ramp") -> Tensor:
        """The filtered back-projection of a sinogram. `"hann"` gives less noise and less detail.

        Uneven angles, a full turn, a fan's short scan and a detector that sees only one side are all weighted rightly.
        """
        is_windowed = choice("filter", filter, ("ramp", "hann")) == "hann"
        reconstruction = self.scanner.reconstruction
        return _on_planes(lambda planes: reconstruction(planes, is_windowed), self._sinogram(y), (self.size, self.size))

    def first_guess(self, y: Tensor) -> Tensor:
        return self.fbp(y, "hann")

    def squared_norm(self, x: Tensor) -> float:
        return _squared_norm(self)

    def gram_bound(self, x: Tensor, basis: Basis | None) -> Tensor | float:
        if basis is None or basis.boundary != self.basis_boundary:
            return self.squared_norm(x)
        return resident(_cosine_symbol(self), x.device, x.real.dtype)

    def __repr__(self) -> str:
        return f"Radon(<{self.scanner.views} angles>, {self.size}, detectors={self.detectors})"

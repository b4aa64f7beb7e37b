"""`SemiBlindDeblur` at its defaults on photographs, and the joint energy of Schaeffer (2013)."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from common import noisy, table
from torch import Tensor

from tvtorch import TV, SemiBlindDeblur, plot
from tvtorch.metrics import psnr
from tvtorch.operators import Blur, disc_kernel, gaussian_kernel, motion_kernel

from .images import Images

_KERNELS: dict[str, Any] = {"gaussian": gaussian_kernel, "disc": disc_kernel, "motion": motion_kernel}
_BLURS = [
    *[("gaussian", (width,)) for width in (0.7, 1.5, 3.0, 6.0)],
    *[("disc", (radius,)) for radius in (1.5, 3.0, 6.0)],
    *[("motion", streak) for streak in ((7.0, 30.0), (20.0, 100.0))],
]
_NOISE_LEVELS = (0.002, 0.01, 0.03)
# Every so many photographs give a crop.
_EVERY = 17
_SIZE = 256
# TV has the true kernel and noise level, and the best of these multiples of the layer's own rule for its weight.
_FACTORS = (0.5, 1.0, 2.0, 3.0)


def _defaults(clean: Tensor, out: Path) -> Iterator[list[Any]]:
    panels: dict[str, Tensor] = {}
    for family, numbers in _BLURS:
        blur = Blur(_KERNELS[family](*numbers), "reflect")
        errors = []
        cells = []
        for sigma in _NOISE_LEVELS:
            y = noisy(blur(clean), sigma)
            found: Any = SemiBlindDeblur(family).solve(y)  # type: ignore[arg-type]
            weight = 2e-4 * (sigma / 0.003) ** 1.4
            known = max(psnr(TV(k * weight, iterations=100)(y, blur), clean).mean() for k in _FACTORS)
            errors.append((found.kernel_parameter / numbers[0] - 1).abs())
            cells.append(f"{psnr(y, clean).mean():.2f} / {psnr(found.image, clean).mean():.2f} / {known:.2f}")
        panels |= {f"{family} {numbers[0]}": y[0], f"restored, {family} {numbers[0]}": found.image[0]}
        yield [f"{family} {numbers[0]:g}", f"{torch.cat(errors).mean():.0%}", *cells]
    plot.images(panels, out / "semi-blind.png", columns=6, overwrite=True)


def _joint(clean: Tensor) -> Iterator[list[Any]]:
    y = noisy(Blur(gaussian_kernel(1.5))(clean), 0.003)
    for beta in (0.0, 1.0, 4.0):
        # Without a penalty the estimate runs into the limit, as expected.
        with warnings.catch_warnings(action="ignore"):
            found: Any = SemiBlindDeblur(solver="joint", kernel_weight=beta, iterations=1).solve(y)
        yield [f"{beta:g}", ", ".join(f"{width:.2f}" for width in found.kernel_parameter)]


def run(images: Images, out: Path) -> None:
    crops = [photograph[..., :_SIZE, :_SIZE] for photograph in images.photographs()[::_EVERY]]
    if crops:
        header = ["blur", "width error", *[f"noise {sigma}" for sigma in _NOISE_LEVELS]]
        title = "Semi-blind deblurring: PSNR of the input / the result / TV with the true kernel"
        table(title, header, _defaults(torch.cat(crops), out))
        table("The joint energy, for a Gaussian of 1.5", ["β", "widths found"], _joint(torch.cat(crops)))

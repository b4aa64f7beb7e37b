"""Reconstructs three measured scans: a tooth from few angles, a fan beam over 60°, and undersampled k-space.

python scripts/scans.py --data DIR [--pictures docs/images]

DIR holds TomoPy's tooth.h5, fan_ct.mat and fan_ct_truth.png from the Helsinki Tomography Challenge 2022, and
brain_kspace.npy from SigPy's tutorial. No weight is chosen with a reference.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from common import parser_for, table
from scipy.io import loadmat
from skimage.filters import threshold_otsu
from sklearn.metrics import matthews_corrcoef
from torch import Tensor
from torch.nn import functional

from tvtorch import TV, Layer, io, plot
from tvtorch.learning import tune
from tvtorch.metrics import psnr
from tvtorch.operators import FourierSampling, Multiply, Operator, Radon

# Both CT detectors are read in groups of this many.
_BINNING = 2
# The side of the fully sampled square in the middle of k-space.
_CALIBRATION = 20
Panels = dict[str, Tensor]


def _tuned(layer: Layer, y: Tensor, operator: Operator) -> tuple[Tensor, float]:
    torch.manual_seed(0)
    found = tune(layer, (y, operator), loss="splitting", progress=False)
    return found.model(y, operator), found.values["weight"]


def _binned(sinogram: np.ndarray) -> Tensor:
    return functional.avg_pool2d(torch.tensor(sinogram).float()[None, None], (1, _BINNING))


def _axis_offset(y: Tensor, angles: Tensor) -> float:
    """The centre of mass of a parallel projection swings about the axis."""
    places = torch.arange(y.shape[-1]) - (y.shape[-1] - 1) / 2
    centres = (y * places).sum(-1).flatten() / y.sum(-1).flatten()
    waves = torch.stack([torch.ones_like(angles), angles.deg2rad().cos(), angles.deg2rad().sin()], 1)
    return torch.linalg.lstsq(waves, centres[:, None]).solution[0].item()


def tooth(data: Path) -> Panels:
    with h5py.File(data / "tooth.h5") as file:
        counts, dark, white = (file[f"exchange/data{part}"][:, 0] for part in ("", "_dark", "_white"))
        angles = torch.tensor(file["exchange/theta"][:]).float()
    y = _binned(-np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0))))
    geometry: dict[str, Any] = {"size": 224, "detectors": y.shape[-1], "offset": _axis_offset(y, angles)}
    full = Radon(angles, **geometry).fbp(y)
    peak = full.quantile(0.999)
    few, y = Radon(angles[::4], **geometry), y[:, :, ::4] / peak
    restored, weight = _tuned(TV(1.0, iterations=60, learn=True), y, few)
    found = {"FBP": few.fbp(y), "FBP, Hann": few.fbp(y, "hann"), f"TV({weight:.2g})": restored}
    table("The tooth from 46 of 181 angles", ["method", "PSNR"], ([k, psnr(u, full / peak)] for k, u in found.items()))
    return {"tooth, FBP of 46": found["FBP"], "TV of 46": restored, "FBP of 181": full / peak}


def fan(data: Path) -> Panels:
    scan = loadmat(data / "fan_ct.mat", simplify_cells=True)["CtDataLimited"]
    given, y = scan["parameters"], _binned(scan["sinogram"])
    truth = functional.avg_pool2d(io.read(data / "fan_ct_truth.png").pixels[:, :1].float(), _BINNING) > 0.5
    pixel = _BINNING * given["effectivePixelSizePost"]
    ct = Radon(
        given["angles"],
        truth.shape[-1],
        detectors=y.shape[-1],
        spacing=_BINNING * given["pixelSizePost"] / pixel,
        source_distance=given["distanceSourceOrigin"] / pixel,
        detector_distance=(given["distanceSourceDetector"] - given["distanceSourceOrigin"]) / pixel,
    )
    # The longest path through the disc is about its diameter, so the acrylic is then near 1.
    y = y * (y > 0.05 * y.max()).sum(-1).max() / y.max()
    # The object lies within the circle that every view sees.
    line = torch.linspace(-1, 1, ct.size)
    ceiling = (torch.hypot(line, line[:, None]) < 1).float()[None, None]
    found = {"FBP": ct.fbp(y, "hann") * ceiling, "TV(10), bounds": TV(10.0, iterations=400)(y, ct, bounds=(0, ceiling))}

    def score(u: Tensor) -> str:
        return f"{matthews_corrcoef(truth.flatten(), u.flatten() > threshold_otsu(u.numpy().ravel())):.3f}"

    table("A fan beam over 60°", ["method", "Matthews correlation"], ([k, score(u)] for k, u in found.items()))
    return {"60° fan, FBP": found["FBP"], "TV with bounds": found["TV(10), bounds"], "full scan": truth.float()}


def brain(data: Path) -> Panels:
    y = torch.from_numpy(np.load(data / "brain_kspace.npy"))[None]
    sampling = FourierSampling((y != 0).any(1, keepdim=True))
    rows, columns = (
        ((torch.arange(n) - n // 2) / _CALIBRATION).clamp(-0.5, 0.5).mul(torch.pi).cos() for n in y.shape[2:]
    )
    coarse = sampling.adjoint(y * rows[:, None] * columns)
    coils = coarse / torch.linalg.vector_norm(coarse, dim=1, keepdim=True)
    mri = sampling @ Multiply(coils)
    y = y / mri.adjoint(y).abs().quantile(0.995)
    restored, weight = _tuned(TV(0.01, iterations=60, learn=True), y, mri)
    table("Eight coils, with no reference", ["weight"], [[f"{weight:.2g}"]])
    unregularised = TV(0.0, iterations=60)(y, mri)
    return {"brain, zero-filled": mri.adjoint(y).abs(), "TV, tuned": restored.abs(), "weight 0": unregularised.abs()}


SECTIONS = {section.__name__: section for section in (tooth, fan, brain)}

if __name__ == "__main__":
    parser = parser_for(SECTIONS, __doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--pictures", type=Path, help="a folder for scans.jpg")
    arguments = parser.parse_args()
    with torch.no_grad():
        panels = {key: u.clamp(0, 1) for name in arguments.only for key, u in SECTIONS[name](arguments.data).items()}
    if arguments.pictures:
        plot.images(panels, arguments.pictures / "scans.jpg", columns=3, width=230, overwrite=True)

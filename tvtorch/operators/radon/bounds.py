"""Upper bounds on AᴴA. They depend only on the geometry, so they are found once, on the host."""

import math

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, eigsh

from . import kernel
from .geometry import Rays

_POWER_STEPS = 4
# Lanczos's method approaches the largest eigenvalue from below, to this share.
_ACCURACY = 0.02
# Beyond the frequency where neighbouring views no longer overlap, each ray acts by itself. Tuned on phantoms.
_OF_ONE_RAY = 1.0


def _normal(picture: np.ndarray, rays: Rays) -> np.ndarray:
    return kernel.back_project(kernel.project(picture[None].astype(np.float32), rays), rays, len(picture))[0]


def squared_norm(rays: Rays, size: int) -> float:
    """No eigenvalue of a matrix without negative entries exceeds the most that it multiplies a positive vector by."""
    picture = np.ones((size, size))
    for _ in range(_POWER_STEPS):
        image = _normal(picture, rays)
        bound = float((image / picture).max())
        picture = image / max(bound, 1e-30) + 1e-6
    return bound * (1 + 1e-4)


def cosine_symbol(rays: Rays, size: int, angles: int) -> np.ndarray:
    """A multiplier of the DCT that dominates AᴴA, which is nearly a convolution whose gain falls as 1 / frequency."""
    along = np.arange(size) / (2 * size)
    frequency = np.hypot(along, along[:, None])
    symbol = np.maximum(angles / np.maximum(math.pi * frequency, 1 / size), _OF_ONE_RAY * size)
    root = symbol**-0.5

    def balanced(spectrum: np.ndarray) -> np.ndarray:
        picture = fft.idctn(root * spectrum.reshape(size, size), norm="ortho")
        return (root * fft.dctn(_normal(picture, rays), norm="ortho")).ravel()

    if size == 1:
        return np.full((1, 1), squared_norm(rays, size))
    matrix = LinearOperator((size**2, size**2), balanced, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=size**2)
    (largest,) = eigsh(matrix, 1, v0=start, which="LA", tol=_ACCURACY, return_eigenvectors=False)
    return symbol * largest * (1 + 2 * _ACCURACY)

"""The smoothest picture that agrees with the data: the model for terrain, fields and other data without edges."""

import math
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from ..check import IMPULSES
from ..measure.measurement import Measurement
from ..measure.missing import filled, mirrored_into_gaps
from ..options import SPLINE
from ..plan import Plan, Result
from ..run.tiles import over_page
from ..sizes import SPLINE_TILES

# Holes are filled so that the derivatives of this order are least. With the second, peaks would come out flat.
_ORDER = 3
# The degree of the spline through the running sums, one more than that of the enlarged picture.
_DEGREE = 5
# The pull towards the nearest known values, which matters only where a tile has too few to fix a polynomial.
_RIDGE = 1e-12


def _roughness(height: int, width: int) -> "scipy.sparse.csr_array":
    """The matrix of the squared norm of the derivatives. None is taken across the border, which leaves that free."""

    def gram(length: int, order: int) -> "scipy.sparse.csr_array":
        differences = scipy.sparse.csr_array(np.diff(np.eye(length), order, axis=0))
        return differences.T @ differences

    terms = (
        math.comb(_ORDER, k) * scipy.sparse.kron(gram(height, k), gram(width, _ORDER - k)) for k in range(_ORDER + 1)
    )
    return scipy.sparse.csr_array(sum(terms))


def _filled_smoothly(pieces: Tensor) -> Result:
    roughness = _roughness(*pieces.shape[2:])
    planes = mirrored_into_gaps(pieces).flatten(0, 1).flatten(1).cpu().double().numpy().copy()
    gaps = (~pieces.isfinite()).flatten(0, 1).flatten(1).cpu()
    # Planes with the same holes share the factorisation.
    patterns, which = gaps.unique(dim=0, return_inverse=True) if (gaps != gaps[0]).any() else (gaps[:1], 0 * gaps[:, 0])
    for index, holes in enumerate(patterns.numpy()):
        if holes.any():
            rows, chosen = roughness[holes], np.flatnonzero(which == index)
            system = rows[:, holes] + _RIDGE * scipy.sparse.eye_array(holes.sum())
            solver = scipy.sparse.linalg.splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            planes[np.ix_(chosen, holes)] -= solver.solve(rows @ planes[chosen].T).T
    return Result(torch.from_numpy(planes).view(pieces.shape).to(pieces))


def _enlarged(page: Tensor, size: list[int]) -> Tensor:
    """The slope of a spline through the running sums, so that each old pixel is the mean of what replaces it."""
    values = page.cpu().double().numpy()
    for axis, length in zip((2, 3), size, strict=True):
        old = values.shape[axis]
        sums = np.insert(values.cumsum(axis), 0, 0, axis)
        spline = scipy.interpolate.make_interp_spline(np.arange(old + 1), sums, min(_DEGREE, old), axis=axis)
        values = np.diff(spline(np.linspace(0, old, length + 1)), axis=axis) * (length / old)
    return torch.from_numpy(values).to(page)


def spline_plan(measured: Measurement, task: str) -> Plan:
    options, impulses = measured.options, measured.impulses

    def restore(page: Tensor) -> Result:
        found = impulses.find(page)
        whole = filled(page, found)
        if not whole.isfinite().all():
            whole = over_page(Plan(_filled_smoothly, SPLINE_TILES), whole, replace(options, device="cpu")).image
        if task == "upscale":
            return Result(_enlarged(whole, options.enlarged(page.shape[2:])), {IMPULSES: found.any(1, keepdim=True)})
        is_kept = page.isfinite() & ~found if options.impulses == "remove" else page.isfinite()
        return Result(torch.where(is_kept, page, whole))

    return Plan(restore, model=SPLINE)

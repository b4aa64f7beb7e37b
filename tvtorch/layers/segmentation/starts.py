"""First guesses for the level sets."""

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, rows, safe_divide, spatial_axes, tiny
from ...engine.run import run
from ...engine.solver import Settings
from ...problems.level_sets import GRADIENT, blurred, dilated, heaviside
from ...problems.phase_field import PhaseFieldEnergy
from ...prox.norms import safe_norm
from ...solvers.segmentation.phase_field import PhaseField

# Starts level off here, where the step function is within 1e-3 of its limits.
PLATEAU = 2.0
# Noise is smoothed over this width before intensities are compared. Edges are sought between it and three times it.
FINE_WIDTH = 1.5
_COARSE_WIDTH = 4.5
# The slope of that band-pass at a unit step: (1/1.5 − 1/4.5) / √(2π).
_UNIT_STEP_SLOPE = 0.177
# Squaring the covariance this often raises it to the 32nd power, which leaves only its leading direction.
_SQUARINGS = 5
# Two clusters are found from every third pixel of images with at least this side, in a few soft rounds.
_SMALLEST_SAMPLED = 64
_CLUSTER_ROUNDS = 3
_CLUSTER_SHARPNESS = 30
# The clusters' centres lie this many levels apart, so both are on the plateau.
_CLUSTER_DISTANCE = 8
_CIRCLE_RADIUS = 4
_CIRCLE_PERIOD = 12

# The phase field that finds the first edges has the defaults of `AmbrosioTortorelli`, and need not converge.
_FIELD_WIDTH = 0.3
_FIELD_INNER_STEPS = 5
_FIELD_STEPS = 10
# The band is all but binary, and reaches this many pixels from an edge.
_BAND_STEEPNESS = 20
_BAND_REACH = 3
# Rounds off the corners that dilation leaves.
_ANTIALIASING = 0.7


def saturated(x: Tensor) -> Tensor:
    return PLATEAU * torch.tanh(x / PLATEAU)


def principal_channel(image: Tensor) -> Tensor:
    """The colours along their direction of largest variance, signed to grow with brightness."""
    if image.shape[1] == 1:
        return image
    centred = (image - image.mean(spatial_axes(image), keepdim=True)).flatten(2)
    power = centred @ centred.mT
    for _ in range(_SQUARINGS):
        power = safe_divide(power, power.diagonal(0, 1, 2).sum(1)[:, None, None])
        power = power @ power
    column = power.gather(2, power.diagonal(0, 1, 2).argmax(1)[:, None, None].expand(-1, power.shape[1], 1))
    direction = safe_divide(column, safe_norm(column, 1)) * torch.where(column.sum(1, keepdim=True) < 0, -1, 1)
    return (image * direction.reshape(*image.shape[:2], *[1] * (image.ndim - 2))).sum(1, keepdim=True)


def two_means(shade: Tensor, member: Tensor | None = None) -> Tensor:
    """A level set that splits a smooth image, or a soft region of it, into darker and brighter pixels."""
    stride = 1 if min(shade.shape[2:]) < _SMALLEST_SAMPLED else 3
    sampled: tuple = (..., *[slice(None, None, stride)] * (shade.ndim - 2))
    values = rows(shade[sampled])
    counts = torch.ones_like(values) if member is None else rows(member[sampled]) + 1e-8
    centre = (values * counts).sum(1, keepdim=True) / counts.sum(1, keepdim=True)
    values = values - centre
    low = (values * counts).amin(1, keepdim=True)
    high = (values * counts).amax(1, keepdim=True)
    floor = 1e-4 * centre.abs() + tiny(shade) ** 0.25
    for _ in range(_CLUSTER_ROUNDS):
        upper = torch.sigmoid((values - (low + high) / 2) * (_CLUSTER_SHARPNESS / (high - low + floor)))
        sides = torch.stack([1 - upper, upper], 1) * counts[:, None] + 1e-12
        low, high = ((sides * values[:, None]).sum(2) / sides.sum(2)).split(1, 1)
    return saturated(
        (shade - per_sample(centre + (low + high) / 2, shade))
        * per_sample(_CLUSTER_DISTANCE / (high - low + floor), shade)
    )


def circles(like: Tensor, shift: float = 0.0) -> Tensor:
    """A grid of circles, positive inside."""
    positions = (torch.arange(n, device=like.device, dtype=like.dtype) + shift for n in like.shape[2:])
    offsets = [position % _CIRCLE_PERIOD - (_CIRCLE_PERIOD - 1) / 2 for position in positions]
    distance = torch.stack(torch.meshgrid(*offsets, indexing="ij")).square().sum(0).sqrt()
    return saturated(_CIRCLE_RADIUS - distance).expand(like.shape[0], 1, *like.shape[2:])


def edge_detector(shade: Tensor) -> tuple[Tensor, Tensor]:
    """A level set that crosses zero along every edge (Marr and Hildreth, 1980), and the height of the jump there."""
    fine = blurred(shade, FINE_WIDTH)
    band = fine - blurred(shade, _COARSE_WIDTH)
    slope = GRADIENT(band)
    fine_slope = GRADIENT(fine)
    # Only where the band-pass rises with the image is it an edge; its side lobes fall.
    rise = (slope * fine_slope).sum(2) / (safe_norm(fine_slope, 2)[:, :, 0] + 1e-4)
    # Dividing by the local slope makes the level a distance from the edge.
    steepness = blurred(safe_norm(slope, 2)[:, :, 0], FINE_WIDTH).abs() + 1e-3
    return saturated(3 * band / steepness), rise / _UNIT_STEP_SLOPE


def open_curve_start(data: Tensor, length_weight: Tensor, smoothness: Tensor, kind: str, backend: str) -> Tensor:
    """φ along the edges and ψ positive in a band around the strong ones, by `"edge-detector"` or a phase field."""
    energy = PhaseFieldEnergy(data, length_weight, smoothness, data.new_full((), _FIELD_WIDTH))
    solver = PhaseField(energy, _FIELD_INNER_STEPS, backend)
    first = solver.initial()
    level, jump = edge_detector(principal_channel(first.image))
    if kind == "edge-detector":
        # Smoothing over a jump J costs J²√smoothness / 2 per length.
        least_jump = ((2 * length_weight + 1e-8) / (smoothness + 1e-8).sqrt()).sqrt()
        excess = jump / least_jump - 1
    else:
        settings = Settings(_FIELD_STEPS, backend="torch" if backend == "compile" else backend)
        excess = 1 - 2 * run(solver, settings, first).state.intact
    # The second image needs a band of its own beside the curve.
    band = dilated(saturated(_BAND_STEEPNESS * excess), _BAND_REACH)
    # Where ψ < 0 the contour of φ is free of charge, and would start to trace the noise. So φ is negative only
    # on the dark side of the band and in a margin around that.
    margin = dilated(torch.minimum(band, -level), _BAND_REACH + 1)
    outside = -2 * blurred(saturated(4 * margin - 2), _ANTIALIASING)
    level = torch.lerp(outside, level, heaviside(dilated(band, 1)))
    return torch.cat([level, 2 * blurred(band, _ANTIALIASING)], 1)

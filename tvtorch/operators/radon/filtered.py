"""Filtered back-projection, for a flat detector (Kak and Slaney, 1988)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.devices import resident
from .geometry import Geometry
from .in_torch import MOST_VALUES

# A gap that is this many times any other is the arc that was not scanned.
_UNSCANNED = 3.0
# A ray's weight fades over this angle at the ends of the scan, and over this share of the detector at its ends.
_FADING_ANGLE = math.radians(20)
_FADING_SHARE = 0.1


def _faded(depth: np.ndarray) -> np.ndarray:
    return np.sin(np.clip(depth, 0, 1) * (math.pi / 2)) ** 2


def ray_weights(geometry: Geometry) -> np.ndarray:
    """The angle that each ray stands for. One that is measured from both sides shares it, as in Parker (1982)."""
    turn = 2 * math.pi
    angles, which, repeats = np.unique(geometry.angles.round(9) % turn, return_inverse=True, return_counts=True)
    gaps = np.diff(angles, append=angles[0] + turn)
    widest = int(gaps.argmax())
    others = np.delete(gaps, widest)
    is_open = len(others) > 0 and gaps[widest] > _UNSCANNED * others.max()
    unscanned = gaps[widest] - others.mean() if is_open else 0.0
    beginning = angles[widest] + (gaps[widest] + unscanned) / 2
    gaps[widest] -= unscanned
    shares = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]
    positions = geometry.positions()

    def presence(theta: np.ndarray, position: np.ndarray) -> np.ndarray:
        into = (theta - beginning) % turn
        in_scan = _faded(np.minimum(into, turn - unscanned - into) / _FADING_ANGLE) if is_open else 1.0
        on_detector = np.minimum(position - positions[0], positions[-1] - position) / geometry.pitch + 0.5
        return in_scan * _faded(on_detector / (_FADING_SHARE * geometry.detectors))

    theta = geometry.angles[:, None]
    own, opposite = presence(theta, positions), presence(theta + math.pi - 2 * geometry.fan_angles(), -positions)
    return shares[:, None] * own / np.maximum(own + opposite, 1e-300)


def _ramp(length: int, pitch: float, is_windowed: bool) -> np.ndarray:
    """The filter's spectrum. Taken from its samples in space, it has the right mean."""
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lag == 0, 0.25, -(lag % 2) / (math.pi * np.maximum(lag, 1)) ** 2)
    window = np.cos(math.pi * np.fft.rfftfreq(length)) ** 2 if is_windowed else 1.0
    return np.fft.rfft(taps).real * window / pitch


class Reconstruction:
    """Takes sinograms `(N, angles, detectors)` to pictures `(N, size, size)`."""

    # That of `Geometry`, which scanners that were stored without it do not have.
    shift = 0.0

    def __init__(self, geometry: Geometry) -> None:
        self.shift = geometry.shift
        positions = geometry.positions()
        # Filtering spreads a projection beyond the detector, and the picture may reach there.
        self.before, self.after = (
            max(math.ceil((geometry.shadow - end) / geometry.pitch), 0) + 1 for end in (-positions[0], positions[-1])
        )
        self.middle = float(self.before - positions[0] / geometry.pitch)
        self.size, self.pitch, self.divergence = geometry.size, geometry.pitch, geometry.divergence
        self.length = 1 << (2 * (self.before + geometry.detectors + self.after) - 1).bit_length()
        self.weights = torch.from_numpy(ray_weights(geometry) * np.cos(geometry.fan_angles()))
        self.ramps = torch.from_numpy(np.stack([_ramp(self.length, self.pitch, flag) for flag in (False, True)]))
        self.turns = torch.from_numpy(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)]))

    def __call__(self, sinograms: Tensor, is_windowed: bool) -> Tensor:
        weights, ramps, turns = (
            resident(table, sinograms.device, sinograms.dtype) for table in (self.weights, self.ramps, self.turns)
        )
        padded = functional.pad(sinograms * weights, (self.before, self.after))
        filtered = torch.fft.irfft(torch.fft.rfft(padded, self.length) * ramps[int(is_windowed)], self.length)
        x = torch.arange(self.size, device=sinograms.device, dtype=sinograms.dtype) - ((self.size - 1) / 2 + self.shift)
        y = -x[:, None]
        pictures = sinograms.new_zeros(len(sinograms), self.size, self.size)
        at_once = max(MOST_VALUES // (4 * self.size**2 * len(sinograms)), 1)
        for part, (cos, sin) in zip(filtered.split(at_once, 1), turns[..., None, None].split(at_once, 1), strict=True):
            nearness = 1 / (1 + self.divergence * (y * cos - x * sin)) if self.divergence else 1.0
            place = (x * (cos / self.pitch) + y * (sin / self.pitch)) * nearness + self.middle
            index = place.long()
            at = index.flatten(1).expand(len(part), -1, -1)
            left, right = (side.gather(2, at).unflatten(2, place.shape[1:]) for side in (part, part[..., 1:]))
            pictures = pictures + (torch.lerp(left, right, place - index) * nearness**2).sum(1)
        return pictures

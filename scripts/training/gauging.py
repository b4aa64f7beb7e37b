"""Noisy pictures with the truth about their noise, and the loss with which the gauge learns it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tvtorch.learned import cells
from tvtorch.learned.gauge import KINDS, Gauge, Kind
from tvtorch.operators.colour import to_opponent
from tvtorch.restore.measure.missing import mirrored_into_gaps

from . import scenes
from .chance import blurred, chance, integer, log_uniform, pick, uniform
from .jobs import level_map
from .simulation import camera_noise, jpeg_round_trip, rounded

# Noise whose level varies by less than this factor is even, and noise whose neighbours correlate less is white.
_EVEN = 1.25
_WHITE = 0.1


class Noisy(NamedTuple):
    picture: Tensor
    kind: Kind
    # As it was drawn, before any clipping; and its deviation at each pixel, unless only the draw can tell.
    noise: Tensor
    deviation: Tensor | None = None
    # For counts and speckle, the variance is `gain·(brightness − zero)^power`.
    gain: float = 0.0
    zero: float = 0.0


def _correlated(white: Tensor, widths: tuple[float, float]) -> Tensor:
    noise = blurred(white, widths if white.shape[1] > 1 else (0, widths[1]))
    return noise / noise.std()


def _stored(picture: Tensor, clipped: float) -> Tensor:
    if picture.max() > 3 or not chance(clipped):
        return picture
    return rounded(picture) if chance(0.8) else picture.clamp(0, 1)


def _clean(scene: Tensor) -> Noisy:
    is_compressed = scene.shape[1] > 1 and scene.max() <= 1 and chance(0.45)
    picture = (
        jpeg_round_trip(round(uniform(20, 98) if chance(0.4) else uniform(75, 98)))(scene)
        if is_compressed
        else _stored(scene, 0.8)
    )
    return Noisy(picture, "none", 0 * scene)


def _compressed(scene: Tensor, noisy: Tensor, kind: Kind) -> Noisy:
    compress = jpeg_round_trip(round(uniform(70, 99)))
    picture = compress(noisy)
    return Noisy(picture, kind, picture - (scene + compress(scene)) / 2)


def _added(scene: Tensor, is_even: bool, is_white: bool) -> Noisy:
    noise = torch.randn_like(scene)
    if not is_white:
        width = log_uniform(0.4, 1.6)
        noise = _correlated(noise, (width, width) if chance(0.65) else pick({(0, width): 1, (width, 0.3): 1}))
        noise = (noise + (floor := uniform(0, 0.6) * chance(0.3)) * torch.randn_like(scene)) / (1 + floor**2) ** 0.5
    elif chance(0.08):
        noise = (torch.rand_like(scene) - 0.5) * 12**0.5 if chance(0.5) else noise * torch.randn_like(scene).abs()
    deviation = torch.full_like(scene, log_uniform(3, 50) if chance(0.7) else log_uniform(0.8, 130)) / 255
    if not is_white:
        # Without a scene behind it, strong correlated noise cannot be told from a rough surface.
        deviation = deviation.clamp(0.006, 0.08)
    if not is_even:
        deviation = deviation * level_map(scene)
    if len(scene) == 3 and chance(0.15):
        deviation = deviation * (0.5 * torch.randn(3, 1, 1)).exp()
    kind: Kind = "even" if is_even else "uneven"
    noise = deviation * noise
    if scene.shape[1] > 1 and scene.max() <= 1 and deviation.mean() > 0.015 and chance(0.07):
        return _compressed(scene, scene + noise, kind)
    return Noisy(_stored(scene + noise, 0.4), kind, noise, deviation)


def _counts(scene: Tensor) -> Noisy:
    if scene.shape[1] > 1 and chance(0.15):  # between cells there is next to no light
        scene = scene * torch.sigmoid(log_uniform(4, 30) * (scenes.smooth(scene.shape[1]) - uniform(0.1, 0.4)))
    scene = scene.clamp(min=0) + log_uniform(2e-4, 0.08) * chance(0.7)
    peak = log_uniform(4, 300) if chance(0.7) else log_uniform(0.1, 5000)
    signal, excess = torch.poisson(peak * scene), 1.0
    if chance(0.25):  # a photomultiplier's gain varies from photon to photon
        evenness = log_uniform(1, 10)
        signal = torch.distributions.Gamma(evenness * signal + 1e-6, evenness).sample()
        excess = 1 + 1 / evenness
    read = log_uniform(0.02, 4) * chance(0.5)
    noise = (signal + read * torch.randn_like(scene)) / peak - scene
    gain, zero = excess / peak, -(read**2) / peak / excess
    picture = signal / peak if read == 0 else scene + noise
    if chance(0.2):  # a scanning detector lags along the line
        lag = uniform(0, 0.35)
        noise, gain = noise + lag * noise.roll(1, 1 + integer(2) if scene.shape[1] > 1 else 2), gain * (1 + lag**2)
        picture = scene + noise
    deviation = (gain * (scene - zero)).sqrt()
    if peak > 3 and chance(0.35):
        exposure = log_uniform(0.2, 1.2)
        pedestal = exposure * float(noise.std().clamp(max=0.1)) * uniform(0, 2) * chance(0.6)
        picture = _stored(exposure * picture + pedestal, 1.0)
        return Noisy(
            picture, "counts", exposure * noise, exposure * deviation, exposure * gain, exposure * zero + pedestal
        )
    return Noisy(picture, "counts", noise, deviation, gain, zero)


def _speckle(scene: Tensor) -> Noisy:
    scene = scene.clamp(min=0) + log_uniform(0.01, 0.3)
    if chance(0.5):
        looks = pick({1.0: 1, log_uniform(1, 40): 3})
        factor = torch.distributions.Gamma(looks, looks).sample(scene.shape)
    else:
        width = uniform(0.4, 1.2)
        parts = [_correlated(torch.randn_like(scene), (width, width)) for _ in range(pick({2: 3, 4: 1, 8: 1}))]
        factor = torch.stack(parts).square().mean(0)
    factor = factor.sqrt() if chance(0.4) else factor
    factor = factor / factor.mean()
    picture = scene * factor
    if chance(0.25):
        scene, picture = (x / picture.flatten().quantile(uniform(0.97, 1)) for x in (scene, picture))
        return Noisy(rounded(picture), "speckle", picture - scene, scene * factor.std(), float(factor.var()))
    return Noisy(picture, "speckle", picture - scene, scene * factor.std(), float(factor.var()))


def _camera(shelf: scenes.Scenes, channels: int, side: int) -> Noisy:
    # At full resolution a photograph is far softer than the reduced ones in the library.
    is_reduced = chance(0.1)
    scene = shelf.soft.scene(channels, side, 1 if is_reduced else log_uniform(1.2, 5))
    if chance(0.3):
        scene = blurred(scene, log_uniform(0.5, 3))
    if chance(0.25):
        scene = shelf.soft.with_fabric(scene)
    level = (log_uniform(2.5, 10) if chance(0.75) else log_uniform(1, 25)) / 255
    level = level + 3 / 255 * is_reduced
    noise = min(level, 0.8 * float(scene.mean(0).std()) + 1.5 / 255) * camera_noise(scene)
    if chance(0.65):
        return _compressed(scene, scene + noise, "uneven")
    return Noisy(_stored(scene + noise, 0.85), "uneven", noise)


def noisy(shelf: scenes.Scenes, channels: int, shape: tuple[int, ...]) -> Noisy:
    """A signal comes as a picture of one row."""
    odds = {"none": 22, "white": 27, "correlated": 7, "uneven": 5, "counts": 27, "speckle": 8, "camera": 3}
    if channels == 3:
        odds |= {"none": 32, "white": 16, "correlated": 4, "uneven": 3, "counts": 9, "speckle": 2, "camera": 38}
    kind = pick(odds if len(shape) == 2 else odds | {"camera": 0, "uneven": 2, "speckle": 2})
    if kind == "camera":
        return _camera(shelf, channels, shape[0])
    if len(shape) == 1:
        scene = scenes.trace(shape[0])
    else:
        special = {
            "counts": {"stained": 30, "sky": 14, "drawing": 5, "smooth": 20},
            "speckle": {"drawing": 8, "ridges": 0, "sky": 1},
        }
        special |= {
            "correlated": {"smooth": 30, "soft": 30, "surface": 0, "ridges": 0, "rough": 0},
            "none": {"photograph": 80, "ridges": 10},
        }
        scene = shelf.any(channels, shape[0], **special.get(kind, {}))
        scene = scenes.with_lamp(scene) if chance(0.1 if kind == "counts" else 0.03) else scene
    if kind in ("white", "correlated", "uneven"):
        return _added(scene, kind != "uneven", kind != "correlated")
    return {"none": _clean, "counts": _counts, "speckle": _speckle}[kind](scene)


class Example(NamedTuple):
    """The gauge's input, and what it should read. NaN stands for anything."""

    features: Tensor
    is_seen: Tensor
    kind: Tensor
    level: Tensor
    gain: Tensor
    traits: Tensor
    correlations: Tensor
    colours: Tensor
    levels: Tensor


def _incomplete(picture: Tensor) -> tuple[Tensor, Tensor]:
    """With a blank surround or with holes at times, and where it still has noise."""
    is_blank = torch.zeros_like(picture[:1], dtype=torch.bool)
    if chance(0.08):
        field = functional.interpolate(torch.randn(1, 1, 3, 3), picture.shape[1:], mode="bicubic")[0]
        is_blank = field > field.flatten().quantile(uniform(0.12, 0.9))
        picture = picture.masked_fill(is_blank, pick({0.0: 3, uniform(0, 1): 1, 1.0: 1, torch.nan: 2}))
    if chance(0.07):
        is_hole = torch.rand_like(picture[:1]) < (uniform(0.2, 0.85) if chance(0.6) else log_uniform(0.003, 0.2))
        picture = picture.masked_fill(is_hole, torch.nan)
    return picture, ~is_blank


def _rms(x: Tensor) -> Tensor:
    return x.square().mean().sqrt()


def _grain(noise: Tensor) -> tuple[Tensor, Tensor]:
    """The traits and the correlations."""
    planes = to_opponent(noise[None])[0] if len(noise) == 3 else noise.expand(3, -1, -1)
    window = (min(3, noise.shape[1]), 3)
    means = functional.avg_pool2d(planes, window, 1) * (window[0] * window[1]) ** 0.5
    fine, coarse = (torch.stack([_rms(x[:1]), _rms(x[1:])]) for x in (planes, means))
    traits = torch.cat([(coarse / fine).log(), (coarse[1:] / coarse[0]).log()])
    pairs = (planes[:1], 1), (planes[:1], 2), (planes[1:], 2)
    return traits, torch.stack([1 - x.diff(dim=axis).square().mean() / (2 * x.square().mean()) for x, axis in pairs])


def example(shelf: scenes.Scenes, channels: int, shape: tuple[int, ...]) -> Example | None:
    """None for a picture in which nothing varies."""
    dims = len(shape)
    drawn = noisy(shelf, channels, shape)
    picture, has_noise = _incomplete(drawn.picture)
    picture = picture[None] if dims == 2 else picture
    x = mirrored_into_gaps(picture)
    low, high = map(float, x.aminmax())
    seen = cells.cells_of(x, picture.isfinite(), low, high)
    units = cells.units_of(x, seen, low, high)
    if units.unit == 0:
        return None
    features = cells.features(seen, units, channels, dims)
    kind, nothing = drawn.kind, torch.tensor(torch.nan)
    if kind == "none":
        fields = nothing, nothing, *nothing.expand(3, 3), nothing.expand(seen.brightness.shape).half()
        return Example(features.half(), seen.known_share > 0, torch.tensor(0), *fields)

    def by_cell(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values, (8, 8) if dims == 2 else (1, 64))

    deviation = drawn.deviation
    if deviation is None:
        luminance = drawn.noise.sum(0, keepdim=True) / channels**0.5
        variances = functional.avg_pool2d(by_cell(luminance**2), 3, 1, 1, count_include_pad=False)
        traits, correlations = _grain(drawn.noise)
        colours = drawn.noise.square().mean((1, 2))
    else:
        variances = by_cell(deviation.square().mean(0, keepdim=True))
        # The few pixels of a lamp would be all that counts.
        even = drawn.noise / deviation.mean(0).clamp(min=0.1 * float(deviation.median()) + 1e-9)
        traits, correlations = _grain(even)
        colours = deviation.square().mean((1, 2)) if drawn.gain == 0 else torch.ones(channels)
    counts = by_cell(has_noise.float()) > 0.9
    if not counts.any():
        return None
    level, gain = variances[counts].mean().sqrt(), nothing
    if drawn.gain > 0:
        power, height = 1 + (kind == "speckle"), max(units.middle - drawn.zero, 1e-4)
        level = torch.tensor(drawn.gain * height**power).sqrt()
        gain = power * level**2 / height
    if deviation is not None and variances[counts].max() < _EVEN**2 * variances[counts].min():
        kind = "even"
    colours = (colours / colours.mean()).log().expand(3) / 2
    levels = torch.where(counts, (variances.sqrt() / units.unit).clamp(min=0.02).log(), torch.nan)
    logs = ((value / units.unit).log() for value in (level, gain))
    fields = *logs, traits, correlations, colours, levels.half()
    return Example(features.half(), seen.known_share > 0, torch.tensor(KINDS.index(kind)), *fields)


def _error(found: Tensor, true: Tensor) -> Tensor:
    """The absolute error where the truth matters, else 0."""
    return (found - true.nan_to_num(0, 0, 0)).abs() * true.isfinite()


def losses(gauge: Gauge, batch: Example) -> dict[str, Tensor]:
    reading, _, levels = gauge(batch.features.float(), batch.is_seen)
    is_correlated = (batch.correlations.nan_to_num().abs().amax(1) > _WHITE).float()
    of_grain = functional.binary_cross_entropy_with_logits(reading.is_correlated, is_correlated, reduction="none")

    def laplace(found: Tensor, true: Tensor, doubt: Tensor) -> Tensor:
        """Its likelihood, which asks for precision where that can be had. The floor keeps hard cases in view."""
        scale = doubt.exp() + 0.03
        return (_error(found, true) / scale + scale.log() * true.isfinite()).mean() / 4 + _error(found, true).mean()

    return {
        "kind": functional.cross_entropy(reading.kinds, batch.kind),
        "correlated": (of_grain * (batch.kind > 0)).mean() / 2,
        "level": laplace(reading.level, batch.level, reading.doubts[:, 0]),
        "gain": 2 * laplace(reading.gain, batch.gain, reading.doubts[:, 1]),
        "traits": 2 * _error(reading.traits, batch.traits).mean(),
        "correlations": 3 * _error(reading.correlations, batch.correlations).mean(),
        "colours": 2 * _error(reading.colours, batch.colours).mean(),
        "map": 2 * _error(levels, batch.levels.float()).mean(),
    }

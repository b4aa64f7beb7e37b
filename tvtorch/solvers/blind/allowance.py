"""How far a given kernel can be trusted.

Where a kernel passes nothing, an exactly blurred picture holds only noise. What else it holds there shows the kernel's
error ε. So Whittle's likelihood fits `(|K|² + ε²)·S + σ²` to the picture's spectrum, where S is a power law.
"""

import numpy as np
from scipy import fft, ndimage, optimize, signal
from torch import Tensor

from ...operators.blur import fast_length

# Frequencies are in cycles per pixel. Below the first, a window mixes them too much.
_LOWEST = 0.015
# The slopes of a scene's power.
_SLOPES = (1.5, 3.5)
# An error is believed if it adds this much to the mean log likelihood. No scene follows a power law exactly.
_LEAST_GAIN = 0.02
# A learned prior sharpens more than that filter does, so errors harm it more. Tuned on photographs.
_CAUTION = 1.5
_FACTORS = 2 ** np.arange(0, 5.1, 0.25)


def _periodogram(parts: np.ndarray, known: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, ...]:
    """The picture's power, the kernel's as the same windows show it, and the frequency."""
    # A clipped light is not blurred as the rest is, so the windows fade out around it.
    reach = (0, *kernel.shape)
    windows = ndimage.gaussian_filter(ndimage.minimum_filter(known, 2 * np.array(reach) + 1), np.array(reach) / 2)
    windows = windows * np.outer(*(signal.windows.tukey(n, 0.5) for n in parts.shape[1:])) + 1e-9
    shape = [fast_length(n + m) for n, m in zip(parts.shape[1:], kernel.shape, strict=True)]
    means = np.average(parts, (1, 2), windows, keepdims=True)
    power, of_windows = ((abs(fft.rfft2(x, shape)) ** 2).mean(0) for x in (windows * (parts - means), windows))
    of_kernel, of_window = fft.irfft2(abs(fft.rfft2(kernel, shape)) ** 2, shape), fft.irfft2(of_windows, shape)
    passed = fft.rfft2(of_kernel * of_window / of_window[0, 0]).real.clip(min=0)
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    counts = frequency > _LOWEST
    return power[counts] / of_window[0, 0], passed[counts], frequency[counts]


def noise_factor(parts: Tensor, known: Tensor, noise: float, kernel: Tensor) -> float:
    """The factor on `noise` that allows for the kernel's error, as a Wiener filter would. `parts` are `(P, H, W)`."""
    power, passed, frequency = _periodogram(*(x.double().numpy(force=True) for x in (parts / noise, known, kernel)))
    # Each octave counts alike.
    weights = frequency**-2 / (frequency**-2).sum()
    log_frequency = np.log(frequency)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scene, error = np.exp(logs[0] - logs[1] * log_frequency), np.exp(logs[3]) * (1 - passed)
        signal_power, floor = (passed + error) * scene, np.exp(logs[2])
        expected = signal_power + floor
        pull = weights * (1 - power / expected) / expected
        slopes = [signal_power, -log_frequency * signal_power, np.full_like(pull, floor), error * scene]
        return float(weights @ (np.log(expected) + power / expected)), np.stack(slopes) @ pull

    def fitted(log_errors: tuple[float, float]) -> optimize.OptimizeResult:
        level = np.log(weights @ (power * frequency**2) / (weights @ passed) + 1e-12)
        # Noise that JPEG has left only at low frequencies must not pass for the kernel's error.
        bounds = [(None, None), _SLOPES, (0, 2), log_errors]
        return optimize.minimize(cost, [level, 2, 0, log_errors[1] - 3], jac=True, bounds=bounds, method="L-BFGS-B")

    exact, inexact = fitted((-30, -30)), fitted((-14, 0))
    if not exact.fun - inexact.fun > _LEAST_GAIN:
        return 1.0
    scene = np.exp(inexact.x[0] - inexact.x[1] * log_frequency)
    disturbance = 1 + np.exp(inexact.x[3]) * (1 - passed) * scene

    def risk(factor: float) -> float:
        return float((scene * (factor**4 + passed * scene * disturbance) / (passed * scene + factor**2) ** 2).sum())

    return 1 + _CAUTION * (float(min(_FACTORS, key=risk)) - 1)

"""The proximal maps of `prox.misfits` in the language of stages. Each takes its maps in the order of `MAPS`."""

from .sites import Lanes

# The maps that describe each fidelity. Bounds add two more after these.
MAPS = {
    "": (),
    "l2": ("centre", "weight"),
    "l1": ("centre", "weight"),
    "huber": ("centre", "weight", "threshold"),
    "poisson": ("counts", "weight", "background"),
}


def _free_dual(fidelity: str, point: Lanes, step: Lanes, centre: Lanes, weight: Lanes, *third: Lanes) -> Lanes:
    if fidelity == "poisson":
        tiny = point.site.tiny
        shifted = point + step * third[0]
        target = step * centre
        square = ((shifted - weight) * (shifted - weight) + weight * target * 4).at_least(tiny)
        return weight * (shifted - target) * 2 / (weight + shifted + square * square.rsqrt()).at_least(tiny**0.5)
    residual = point - step * centre
    if fidelity == "l1":
        return residual.clamped(-weight, weight)
    pulled = residual * (weight / (weight + step))
    return pulled.clamped(-(weight * third[0]), weight * third[0]) if fidelity == "huber" else pulled


def prox(fidelity: str, bounded: bool, point: Lanes, step: Lanes, *maps: Lanes) -> Lanes:
    """`Penalty.prox` of a fidelity, within bounds or not."""
    if fidelity:
        inverse = point.site.lanes(1) / step
        point = point - step * _free_dual(fidelity, point * inverse, inverse, *maps[: len(MAPS[fidelity])])
    return point.clamped(*maps[-2:]) if bounded else point

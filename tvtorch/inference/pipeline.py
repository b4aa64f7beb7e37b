"""Automatic denoising of one picture, in order: prepare, measure, restore, check."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..solution import Findings, Solution
from .check import Expectation, Verdict, examine, returned_share
from .noise.impulses import Impulses, Policy, study_impulses
from .noise.model import KINDS_OF, Family, NoiseModel, study_noise
from .noise.rician import Rician, study_rician
from .noise.white import white_level
from .prepare.excerpts import FOR_STATISTICS, FOR_TRIALS, Layouts, excerpts
from .prepare.layouts import Layout, Mosaic, layout_of
from .prepare.missing import filled, has_gaps, mirrored_into_gaps
from .restore.plans import Excerpts, Method, Plan, Untouched
from .tiling.tiles import IMPULSES, RETURNED, as_tensor

# Up to this size a plan is tried on the whole picture, and its result kept. Beyond it, excerpts are a small part.
LARGEST_TRIED_WHOLE = 1 << 20
# The user is told if the check gave something back to more than this share of the pixels.
_NOTABLE_SHARE = 0.02
_REMEDY = "if you know the noise level, give sigma (--sigma)"


class Restored(NamedTuple):
    image: Tensor
    # The pixels that were replaced as impulses, and those to which the check gave back.
    marks: Mapping[str, Tensor]
    solutions: list[Solution]
    verdict: Verdict | None


@dataclass(frozen=True)
class Pipeline:
    """All that was decided about one picture. `noise` is its model, or else the one level that stands for it."""

    layout: Layout
    impulses: Impulses
    noise: NoiseModel | Rician | float
    plan: Plan
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()

    @property
    def sigma(self) -> float:
        return self.noise.sigma if isinstance(self.noise, NoiseModel | Rician) else self.noise

    def run(self, x: Tensor, sigma: Tensor | None, examines: bool = False) -> Restored:
        """Restore a batch of pieces of the picture. Missing pixels come back as they were."""
        planes = self.layout.apart(x)
        is_impulse = self.impulses.find(planes)
        data = mirrored_into_gaps(filled(planes, is_impulse))

        if isinstance(self.noise, NoiseModel):
            expected = self.noise.expectation(data.detach())
            sigma = expected.variance.sqrt()
        elif isinstance(self.noise, Rician):
            sigma = self.noise.deviation(data)
            expected = Expectation(sigma**2)
        else:
            sigma = data.real.new_full((1,) * data.ndim, self.noise) if sigma is None else _cut(sigma, self.layout, x)
            expected = Expectation(sigma.detach() ** 2)

        restored, solutions = self.plan.restore(data, sigma)

        removed = data - restored
        verdict = examine(removed, planes.isfinite() & ~is_impulse, expected) if examines else None
        share = returned_share(removed, expected)
        if share is not None:
            restored = torch.where(share < 1, restored + share * removed, data)
        is_returned = torch.zeros_like(is_impulse) if share is None else share > 0.5

        if isinstance(self.noise, Rician):
            restored = self.noise.unbiased(restored)

        image = self.layout.together(restored, x)
        image = torch.where(x.isfinite(), image, x) if has_gaps(x) else image
        marks = {IMPULSES: is_impulse, RETURNED: is_returned}
        marks = {name: self.layout.spread(mark, x).any(1, keepdim=True) for name, mark in marks.items()}
        return Restored(image, marks, solutions, verdict)

    def findings(self, counts: Mapping[str, float], pixels: int) -> Findings:
        """What to report, given how many of the picture's pixels bear each mark."""
        verdict = self.verdict or Verdict(0.0, 0.0, 0.0, 0.0, None)
        returned = counts.get(RETURNED, 0) / max(pixels, 1)
        return Findings(
            model=self.plan.name,
            noise=self.noise.kind if isinstance(self.noise, NoiseModel | Rician) else "white",
            mosaic=self.layout.period if isinstance(self.layout, Mosaic) else None,
            impulses=round(counts.get(IMPULSES, 0)),
            level=verdict.level,
            bias=verdict.bias,
            structure=verdict.structure,
            returned=returned,
            notes=self.notes + returned_notes(returned),
        )


def returned_notes(share: float) -> tuple[str, ...]:
    note = f"in {share:.0%} of the picture the model removed more than the noise, which was given back; {_REMEDY}"
    return (note,) if share > _NOTABLE_SHARE else ()


def _cut(sigma: Tensor, layout: Layout, like: Tensor) -> Tensor:
    """A given `sigma` for the planes of `like`."""
    return sigma if sigma.numel() == 1 or layout.period == 1 else layout.apart(sigma.expand(like.shape))


def _excerpts(x: Array, device: torch.device | str | None) -> Excerpts:
    def pieces(layouts: Layouts) -> Tensor:
        found = excerpts(x, x.ndim - 2, as_tensor, layouts)[:, 0].detach()
        return found.to(device, torch.promote_types(found.dtype, torch.float32))

    return Excerpts(pieces(FOR_STATISTICS), pieces(FOR_TRIALS), math.prod(x.shape[2:]))


def _mapped(seen: Excerpts, function: Callable[[Tensor], Tensor]) -> Excerpts:
    return Excerpts(function(seen.for_statistics), function(seen.for_trials), seen.pixels)


def _one_level(sigma: Excerpts) -> float:
    if sigma.for_trials.numel() > 1:
        raise ValueError("noise='rician' takes one sigma for each picture, that of the real and imaginary parts")
    return float(sigma.for_trials)


def _candidates(
    method: Method, seen: Excerpts, sigma: Excerpts | None, policy: Policy, family: Family, coils: int
) -> Iterator[Pipeline]:
    """The best pipeline for a picture, and then more cautious ones."""
    layout = layout_of(seen.for_statistics)
    if sigma is not None and layout.period == 1:
        # A given level may differ between channels that are equal.
        layout = Layout()
    seen = _mapped(seen, layout.apart)

    # A given level says that the noise is white and Gaussian.
    impulses = study_impulses(seen.for_statistics, "keep" if sigma is not None and policy == "auto" else policy)
    seen = _mapped(seen, impulses.patched)
    # One NaN would spread over a whole piece, and leave no risk to compare.
    seen = seen._replace(for_trials=mirrored_into_gaps(seen.for_trials))

    if family == "rician":
        rician = study_rician(seen.for_statistics, coils)
        rician = rician if sigma is None else rician._replace(sigma=_one_level(sigma))
        if rician.sigma > 0:
            levels = _mapped(seen, lambda x: rician.deviation(mirrored_into_gaps(x)))
            yield Pipeline(layout, impulses, rician, method.for_known_noise(seen, levels), notes=rician.notes)
        else:
            yield Pipeline(layout, impulses, 0.0, Untouched(method.has_one_weight))
        return
    if sigma is None and seen.for_trials.is_complex():
        level = seen.for_trials.real.new_tensor(white_level(seen.for_statistics))
        sigma = Excerpts(level, level, 1)
    if sigma is not None:
        sigma = sigma if sigma.for_trials.numel() == 1 else _mapped(sigma, layout.apart)
        typical = float(sigma.for_statistics.square().mean().sqrt())
        yield Pipeline(layout, impulses, typical, method.for_known_noise(seen, sigma))
        return
    noise = study_noise(seen.for_statistics, KINDS_OF[family])
    plans = method.for_measured_noise(seen, noise) if noise.sigma > 0 else [Untouched(method.has_one_weight)]
    yield from (Pipeline(layout, impulses, noise, plan) for plan in plans)


def decide(
    method: Method,
    x: Any,
    sigma: Tensor | None,
    policy: Policy,
    family: Family,
    device: torch.device | str | None = None,
    tries_whole: bool = False,
    coils: int = 1,
) -> tuple[Pipeline, Restored]:
    """The first pipeline for the picture `x` `(1, C, ...)` that passes the check, and its result on what it was tried.

    That is `x` itself if `tries_whole`. Otherwise `x` is read only in excerpts, and may be an array on disk.
    """
    with torch.no_grad():
        seen = _excerpts(x, device)
        levels = None
        if sigma is not None:
            one = sigma.detach().to(seen.for_trials.real)
            levels = Excerpts(one, one, 1) if one.numel() == 1 else _excerpts(one.expand(1, -1, *x.shape[2:]), device)
        candidates = _candidates(method, seen, levels, policy, family, coils)
    trial, trial_sigma = (x, sigma) if tries_whole else (seen.for_trials, None if levels is None else levels.for_trials)

    faults: dict[str, str] = {}
    while True:
        with torch.no_grad():
            following = next(candidates, None)
        if following is None:
            break
        pipeline = following
        with torch.set_grad_enabled(tries_whole and torch.is_grad_enabled()):
            restored = pipeline.run(trial, trial_sigma, examines=True)
        assert restored.verdict is not None
        if restored.verdict.fault is None:
            break
        faults[pipeline.plan.name] = restored.verdict.fault

    # The last one runs even if it has failed: `returned_share` holds it to the noise, which it still removes.
    # A model that passed at its second try needs no word.
    last_fault = faults.pop(pipeline.plan.name, None) and restored.verdict and restored.verdict.fault
    failed = " and ".join(f"the {name} model {fault}" for name, fault in faults.items())
    notes = pipeline.notes
    if faults:
        notes += (f"{failed}, so {pipeline.plan.name} ran instead; {_REMEDY}",)
    elif last_fault and sigma is None:
        notes += (f"the {pipeline.plan.name} model {last_fault}; {_REMEDY}",)
    return replace(pipeline, verdict=restored.verdict, notes=notes), restored

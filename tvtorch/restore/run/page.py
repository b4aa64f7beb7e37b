"""Restores one page with the first of its plans that passes the check."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ...layers.restorer.layer import Restorer
from ..check import KNOWN_LEVEL, MISFIT
from ..choose import choose, models_for
from ..measure.excerpts import Excerpts
from ..measure.measurement import Measurement
from ..notes import Note
from ..options import LEARNED, RESTORERS
from ..plan import Plan, Result
from ..plans.jpeg import has_nothing_left, without_blocks
from ..sizes import LARGEST_TRIED_WHOLE
from .tiles import over_page

# A model has failed if it leaves this share of the pixels unexplained.
_MOST_MISFIT = 0.1


def _examined(result: Result) -> tuple[Result, str | None]:
    """The result with what the check found in its plan, and how it has failed if it has."""
    misfit = result.counts[MISFIT] / result.image[:, 0].numel()
    if result.examine is None:
        return result, f"left {misfit:.0%} of the picture unexplained" if misfit > _MOST_MISFIT else None
    (plan,), residual = result.plans, result.examine()
    plan = replace(plan, residual=residual, chosen={"removed": residual.level * plan.chosen["sigma"], **plan.chosen})
    return replace(result, plans=[plan], examine=None), residual.fault


def _first_to_pass(plans: Iterable[Plan], run: Callable[[Plan], Result], has_sigma: bool) -> Result:
    """The first result that passes the check, or else the last unless it explains the data little better."""
    best = None
    faults: dict[str, str] = {}
    for plan in plans:
        result, fault = _examined(run(plan))
        if best is None or result.counts[MISFIT] <= best.counts[MISFIT] / 2:
            best = result
        if fault is None:
            break
        faults[plan.model] = fault
    assert best is not None
    (plan,) = best.plans

    # A model that passed at its second try needs no word.
    failures = [f"the {name} model {fault}" for name, fault in faults.items() if name != plan.model]
    remedy = KNOWN_LEVEL if plan.kernel is None else "{model} overrules this"
    if failures and best is result:
        note = Note("{failures}, so {name} ran instead; " + remedy, failures=" and ".join(failures), name=plan.model)
    elif plan.residual is not None and plan.residual.fault and not has_sigma:
        note = Note("the {name} model {fault}; " + remedy, name=plan.model, fault=plan.residual.fault)
    else:
        return best
    return replace(best, plans=[replace(plan, notes=(*plan.notes, note))])


@torch.no_grad()
def _on_excerpts(plan: Plan, measured: Measurement) -> Result:
    trials = measured.excerpts.for_trials
    if "noise" not in plan.found:
        # Only a denoiser that follows the noise can be judged on excerpts.
        return Result(trials, plans=[plan])
    sigma = plan.maps.get("sigma")
    if isinstance(sigma, Tensor) and sigma.numel() > 1:
        sigma = Excerpts.of(sigma.expand(1, -1, *measured.page.shape[2:])).for_trials
    return replace(plan.restore(trials, sigma), plans=[plan])


def plan_for_tiles(measured: Measurement) -> Plan:
    """The plan for a page that is read only in excerpts."""
    has_sigma = measured.options.sigma is not None
    return _first_to_pass(choose(measured), lambda plan: _on_excerpts(plan, measured), has_sigma).plans[0]


def _decompressed(measured: Measurement) -> Measurement:
    """The page without JPEG's blocks, if `Restorer` is to run and `denoise` was not told the noise."""
    options = measured.options
    is_classical = options.weight is not None or options.model in RESTORERS or options.follows_noise
    is_picture = measured.page.ndim == 4 and options.noise == "gaussian" and not options.series
    has_task = options.task in ("deblur", "upscale") or (options.task == "denoise" and options.sigma is None)
    if is_picture and has_task and not is_classical and isinstance(model := next(models_for(measured)), Restorer):
        return without_blocks(measured, model)
    return measured


def restore_page(measured: Measurement, is_whole: bool = False) -> Result:
    """Restores a page in memory. `is_whole` forbids tiles, through which no gradient flows."""
    measured = _decompressed(measured)
    page, options = measured.page, measured.options
    assert isinstance(page, Tensor)

    def run(plan: Plan) -> Result:
        return over_page(replace(plan, tiles=plan.tiles.whole()) if is_whole and plan.tiles else plan, page, options)

    if options.task == "denoise" and options.impulses != "remove" and has_nothing_left(measured):
        result = run(Plan())
    elif options.task == "denoise" and page.shape[2:].numel() > LARGEST_TRIED_WHOLE:
        result = run(plan_for_tiles(measured))
    else:
        result = _first_to_pass(choose(measured), run, options.sigma is not None)

    (plan,) = result.plans
    if measured.jpeg_noise:
        model = LEARNED if plan.model == "none" else plan.model
        plan = replace(plan, model=model, found={"blocks": "removed", **plan.found}, scale=measured.source.scale)
    return replace(result, plans=[plan.description()], examine=None)

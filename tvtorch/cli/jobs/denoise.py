"""The job of `denoise`."""

import argparse
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._utils.arrays import Array
from ...inference.check import with_light_kept
from ...inference.denoiser import Denoiser, best_for_pictures
from ...inference.noise.impulses import study_impulses
from ...inference.noise.white import NOMINAL_NOISE, white_level
from ...inference.pipeline import LARGEST_TRIED_WHOLE
from ...inference.restore.jpeg import Decompressed
from ...inference.tiling.tiles import IMPULSES, Tiling
from ...layers.restorer.layer import Restorer
from ...layers.reweighted_filter_bank import ReweightedFilterBank
from ...learning import WeightMaps
from ...solution import Findings
from ..arguments import LEARNED, SPECKLE
from ..job import Job, Prepared, Result
from ..models import PREDICTORS, uses_poisson_term
from ..reports import Account
from .counts import for_counts


class Denoise(Job):
    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        if arguments.noise == SPECKLE and self._has_own_strength():
            raise ValueError(f"{arguments.checkpoint}: it sets the strength, so --noise would be ignored; leave it out")

    @cached_property
    def _learned(self) -> Denoiser:
        return best_for_pictures(iterations=self.arguments.iterations).to(self.device)

    def _has_own_strength(self) -> bool:
        """Whether the user or a checkpoint has set it."""
        arguments = self.arguments
        return not isinstance(self.model, Denoiser | Restorer) and (
            isinstance(self.model, WeightMaps | ReweightedFilterBank)
            or uses_poisson_term(arguments)
            or arguments.weight is not None
            or (arguments.checkpoint is not None and arguments.sigma is None)
        )

    def _with_parameters(self, x: Array) -> Prepared:
        scale = self.file.scale
        if self.has_counts:
            chosen = for_counts(self, x)

            def restore(counts: Tensor) -> Tensor:
                restored = self.model(counts, **chosen)
                return with_light_kept(restored, counts, restored) if self.is_automatic() else restored

            return Prepared(self.in_units(restore, scale), Account(chosen))
        sigma = NOMINAL_NOISE
        if isinstance(self.model, WeightMaps | ReweightedFilterBank) or self.arguments.model == "dictionary":
            sigma = white_level(self.pieces(x)) / scale if self.arguments.sigma is None else self.arguments.sigma
        chosen = self.keywords(0.0, sigma)
        if self.arguments.weight == 0 or (isinstance(self.model, ReweightedFilterBank) and sigma == 0):
            return Prepared(Tiling(torch.clone, self.dims), Account(chosen))
        bounds = {} if isinstance(self.model, PREDICTORS) else self.bounds()
        return Prepared(self.in_units(partial(self.model, **chosen, **bounds), scale), Account(chosen))

    def _denoiser(self, x: Array) -> tuple[Denoiser, float | None]:
        """The automatic model for a page, and the `sigma` to call it with."""
        if self.takes_learned(x[:, :1] if self.arguments.series else x):
            denoiser = self._learned if self.dims == 2 else Denoiser(self.shipped_restorer())
        else:
            denoiser = self.model if isinstance(self.model, Denoiser) else Denoiser(self.model)
        denoiser.impulses = self.arguments.impulses
        denoiser.noise = self.arguments.noise
        denoiser.series = self.arguments.series
        return denoiser, None if self.arguments.sigma is None else self.arguments.sigma * self.file.scale

    def _account(self, findings: Findings, sigma: Tensor, weight: Tensor | None) -> Account:
        scale = self.file.scale
        chosen = {"removed": findings.level * float(sigma) / scale, "sigma": float(sigma) / scale}
        chosen |= {} if weight is None else {"weight": float(weight) / scale}
        traits = [f"noise={findings.noise.replace(' ', '')}", *[f"mosaic={findings.mosaic}"] * bool(findings.mosaic)]
        return Account(chosen, findings.model, findings.notes, tuple(traits))

    def prepare(self, x: Array, channel: int) -> Prepared:
        if self._has_own_strength():
            tiling, account = self._with_parameters(x)
            if self.arguments.impulses == "remove":
                tiling = self.without_impulses(tiling, study_impulses(self.pieces(x), "remove"))
            return Prepared(tiling, account)
        denoiser, sigma = self._denoiser(x)
        tiling = denoiser.for_tiles(x, sigma, self.device)
        account = self._account(tiling.findings[0], tiling.chosen["sigma"], tiling.chosen.get("weight"))
        return Prepared(
            tiling._replace(run=partial(tiling.run, sigma=sigma), marking=partial(tiling.marked, sigma=sigma)), account
        )

    def page(self, x: Tensor, index: int, channel: int) -> Result:
        # Whoever gives a noise level has said what the noise is.
        plain = self.decompressed(x, before_denoising=True) if self.arguments.sigma is None else Decompressed(x)
        if self.arguments.impulses != "remove" and plain.is_clean():
            return Result(plain.image.cpu(), Account({}, LEARNED).of_jpeg(), {})
        result = self._denoised(plain.image, index, channel)
        if not plain.noise:
            return result
        return result._replace(account=result.account._replace(model=LEARNED).of_jpeg())

    def _denoised(self, x: Tensor, index: int, channel: int) -> Result:
        if self._has_own_strength() or (x.shape[2:].numel() > LARGEST_TRIED_WHOLE and not self.arguments.series):
            return super().page(x, index, channel)
        # The check then sees all of the result, and needs no trial.
        denoiser, sigma = self._denoiser(x)
        solution = denoiser.solve(x.to(self.device), sigma)
        assert solution.findings is not None and solution.sigma is not None
        (findings,) = solution.findings
        account = self._account(findings, solution.sigma, solution.weight)
        return Result(solution.image.cpu(), account, {IMPULSES: findings.impulses})

"""The task of `denoise`."""

from functools import partial
from numbers import Real

import torch
from torch import Tensor

from .._utils.arrays import Array
from ..inference.check import with_light_kept
from ..inference.denoiser import Denoiser
from ..inference.noise.impulses import study_impulses
from ..inference.noise.white import NOMINAL_NOISE, white_level
from ..inference.pipeline import LARGEST_TRIED_WHOLE
from ..inference.restore.jpeg import Decompressed
from ..inference.tiling.tiles import IMPULSES, Tiling
from ..layers.restorer.layer import Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..learning import WeightMaps
from ..learning.noise.white import white_level as level_for_maps
from ..solution import Findings
from .accounts import Account
from .counts import for_counts
from .models import PREDICTORS, has_map_denoiser, is_too_large, uses_poisson_term
from .options import LEARNED, SPECKLE, Options
from .task import Result, Task


class Denoise(Task):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.noise == SPECKLE and self._has_own_strength():
            raise ValueError(f"{options.checkpoint}: it sets the strength, so noise= would be ignored; leave it out")

    def _has_own_strength(self) -> bool:
        """Whether the user or a checkpoint has set it."""
        options = self.options
        if options.has_module:
            return not isinstance(self.model, Denoiser) and options.sigma is None
        return not isinstance(self.model, Denoiser | Restorer) and (
            isinstance(self.model, WeightMaps | ReweightedFilterBank)
            or uses_poisson_term(options)
            or options.weight is not None
            or (options.checkpoint is not None and options.sigma is None)
        )

    def _with_parameters(self, x: Array) -> tuple[Tiling, Account]:
        scale = self.whole.scale
        if self.has_counts:
            chosen = for_counts(self, x)

            def restore(counts: Tensor) -> Tensor:
                restored = self.model(counts, **chosen)
                return with_light_kept(restored, counts, restored) if self.options.is_automatic else restored

            return (self.in_units(restore, scale), Account(chosen))
        sigma = NOMINAL_NOISE
        if isinstance(self.model, WeightMaps | ReweightedFilterBank) or self.options.model == "dictionary":
            read = level_for_maps if isinstance(self.model, PREDICTORS) else white_level
            sigma = read(self.pieces(x)) / scale if self.options.sigma is None else self.options.sigma
        chosen = self.keywords(0.0, sigma)
        if (isinstance(self.options.weight, Real) and self.options.weight == 0) or (
            isinstance(self.model, ReweightedFilterBank) and sigma == 0
        ):
            return (Tiling(torch.clone, self.dims), Account(chosen))
        bounds = {} if isinstance(self.model, PREDICTORS) else self.bounds()
        return (self.in_units(partial(self.model, **chosen, **bounds), scale), Account(chosen))

    def _denoiser(self, x: Array) -> tuple[Denoiser, float | None]:
        """The automatic model for a page, and the `sigma` to call it with."""
        if self.takes_learned(x[:, :1] if self.options.series else x):
            if has_map_denoiser(self.options) or is_too_large(x, self.device):
                denoiser = Denoiser(LEARNED, iterations=self.options.iterations).to(self.device)
            else:
                denoiser = Denoiser(self.shipped_restorer(x))
        elif self.options.model == LEARNED and isinstance(self.model, Restorer) and self.options.checkpoint is None:
            denoiser = Denoiser(self.shipped_restorer(x))
        else:
            denoiser = self.model if isinstance(self.model, Denoiser) else Denoiser(self.model)
        if denoiser is not self.options.model:
            denoiser.impulses = self.options.impulses
            denoiser.noise = self.options.noise
            denoiser.series = self.options.series
            denoiser.coils = self.options.coils
        return denoiser, None if self.options.sigma is None else self.options.sigma * self.whole.scale

    def _account(self, findings: Findings, sigma: Tensor, weight: Tensor | None) -> Account:
        scale = self.whole.scale
        chosen = {"removed": findings.level * float(sigma) / scale, "sigma": float(sigma) / scale}
        chosen |= {} if weight is None else {"weight": float(weight) / scale}
        found = {"noise": findings.noise} | ({"mosaic": str(findings.mosaic)} if findings.mosaic else {})
        return Account(chosen, findings.model, findings.notes, found)

    def prepare(self, x: Array, channel: int) -> tuple[Tiling, Account]:
        if self._has_own_strength():
            tiling, account = self._with_parameters(x)
            if self.options.impulses == "remove":
                tiling = self.without_impulses(tiling, study_impulses(self.pieces(x), "remove"))
            return (tiling, account)
        denoiser, sigma = self._denoiser(x)
        tiling = denoiser.for_tiles(x, sigma, self.device)
        account = self._account(tiling.findings[0], tiling.chosen["sigma"], tiling.chosen.get("weight"))
        return (
            tiling._replace(run=partial(tiling.run, sigma=sigma), marking=partial(tiling.marked, sigma=sigma)),
            account,
        )

    def page(self, x: Tensor, index: int, channel: int) -> Result:
        # Whoever gives a noise level has said what the noise is.
        plain = self.decompressed(x, before_denoising=True) if self.options.sigma is None else Decompressed(x)
        if self.options.impulses != "remove" and plain.is_clean():
            return Result(plain.image.cpu(), Account({}, LEARNED).of_jpeg(), {})
        result = self._denoised(plain.image, index, channel)
        if not plain.noise:
            return result
        return result._replace(account=result.account._replace(model=LEARNED).of_jpeg())

    def _denoised(self, x: Tensor, index: int, channel: int) -> Result:
        is_large = x.shape[2:].numel() > LARGEST_TRIED_WHOLE and not (self.options.series or self.options.has_module)
        if self._has_own_strength() or is_large:
            return super().page(x, index, channel)
        # The check then sees all of the result, and needs no trial.
        denoiser, sigma = self._denoiser(x)
        solution = denoiser.solve(x.to(self.device), sigma)
        assert solution.findings is not None and solution.sigma is not None
        (findings,) = solution.findings
        account = self._account(findings, solution.sigma, solution.weight)
        return Result(solution.image.cpu(), account, {IMPULSES: findings.impulses})

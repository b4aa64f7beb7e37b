"""A quadratic energy on learned filters, whose weights a network predicts."""

from collections.abc import Mapping
from functools import partial
from typing import Unpack

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.parameters import Learn, freeze, learned_names
from ..learned.unet import UNet, call_like, positive_factor
from ..modeling import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Call,
    DataOptions,
    Extent,
    GridOptions,
    OperatorTerm,
    Options,
    PerIteration,
    RestorationLayer,
    Solver,
    Value,
)
from ..modeling.options import OptionalCount
from ..operators.block_filters import in_blocks
from ..operators.filter_bank import FilterBank, cosine_atoms
from ..operators.sampling import box_mean
from ..prox.norms import safe_norm
from ..solvers.nonconvex.predicted_weights import PredictedWeights, WeightedFilters
from ..solvers.nonconvex.reweighted import ReweightedInverse, Tangents, squares

# 189,000 parameters in all. Widths that are multiples of 16 fill the vector registers.
_WIDTHS = (48, 64)
_DEPTHS = ((1, 3), (1, 1))
# The network sees the image less its mean over a square of this side, so an offset changes nothing.
_TREND_SIDE = 7
# With this weight on every filter, the untrained layer is a mild linear smoother.
_BASE_WEIGHT = 0.15
# In short training runs, a third reweighting gained less than the time it took.
_REWEIGHTINGS = 2
_DENOISING_STEPS = 4
_INVERSE_STEPS = 20
_OF_GRIDS = frozenset(GridOptions.__optional_keys__ - Options.__optional_keys__)


def starting_filters() -> Tensor:
    """The fifteen non-constant atoms of the 4×4 DCT and a centre-surround filter, each in a 5×5 frame."""
    atoms = functional.pad(cosine_atoms(4), (0, 1, 0, 1))
    centre = functional.pad(atoms.new_ones(1, 3, 3), (1, 1, 1, 1))
    return unit_filters(torch.cat([atoms, centre]))


def unit_filters(filters: Tensor) -> Tensor:
    """`filters` with zero mean and unit norm. Their scale would only repeat that of the weights."""
    centred = filters - filters.mean((1, 2), keepdim=True)
    return centred / safe_norm(centred, (1, 2)).clamp(min=1e-12)


class ReweightedFilterBank(RestorationLayer):
    """Learned filters with predicted weights: lowers `weight·½ Σₖ Σ wₖ·(hₖ ∗ u)² + ½‖Au − f‖²`.

    Each of the `iterations` (default 2) predicts a positive map `wₖ` for every filter, with one U-Net that sees
    the data and the current estimate. It then takes `inner_iterations` conjugate-gradient steps on the quadratic.
    `energy` uses the maps predicted from its own image. Filters are given zero mean and unit norm, the image is
    mirrored at its border, and channels are restored apart. Real 2-D images only.

    The layer must be trained, at the depth at which it will run: as built, it is a linear smoother.
    `scripts/train.py --model filter-bank` does that for white noise. For a denoiser that is ready to use, take
    `Denoiser("learned")`. The step lengths depend on the whole image, so the layer cannot be tiled.

    Args:
        weight: a factor on all maps: a number, one per sample, or a map. Learnable.
        sigma: the noise level, which is the unit of what the network sees; likewise. Learnable.
        filters: a tensor `(K, s, s)` with an odd side. By default sixteen of side 5, from the 4×4 DCT. Learnable.
        inner_iterations: conjugate-gradient steps per iteration; by default 4 for plain denoising, else 20.
        **options: see `DataOptions`; with bounds or another data term, ADMM steps take the place of conjugate
            gradients. `learn` also takes `"network"`, which `learn=True` includes.

    Examples:
        >>> layer = ReweightedFilterBank(sigma=0.1, learn=["filters", "network"])
        >>> layer(torch.rand(2, 1, 16, 16)).shape
        torch.Size([2, 1, 16, 16])
    """

    is_global = True
    takes_complex = False
    has_minimiser = False
    takes_symbolic_sizes = False
    shown_options = ("inner_iterations",)

    def __init__(
        self,
        weight: Value = 1.0,
        sigma: Value = 0.1,
        filters: Tensor | PerIteration | None = None,
        inner_iterations: OptionalCount = None,
        **options: Unpack[DataOptions],
    ) -> None:
        for name in _OF_GRIDS.intersection(options):
            raise TypeError(f"{type(self).__name__} has no option {name!r}; its filters take the place of a grid")
        super().__init__(**options)
        filters = starting_filters() if filters is None else filters
        first = FilterBank(filters.values[0] if isinstance(filters, PerIteration) else filters).filters
        if first.shape[1] != first.shape[2]:
            raise ValueError(f"filters must be square, got shape {tuple(first.shape)}; pad them with zeros")
        self.inner_iterations = inner_iterations
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("sigma", sigma, POSITIVE, Extent.PIXEL)
        self.declare("filters", filters, REAL, Extent.FREE)
        # As for every layer, the same arguments build the same model, and the user's generator stays where it is.
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(0)
            network = UNet(2, len(first), _WIDTHS, _DEPTHS)
        self.network = network.to(self.weight.device)

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), **dict.fromkeys(_OF_GRIDS, ())}

    def mark_learned(self, learn: Learn) -> None:
        names = learned_names(learn)
        if learn is not True and "network" not in names:
            freeze(self.network)
        super().mark_learned(learn if isinstance(learn, bool) else [name for name in names if name != "network"])

    def default_iterations(self, call: Call) -> int:
        return _REWEIGHTINGS

    def _prior(self, call: Call) -> WeightedFilters:
        filters = unit_filters(call["filters"])
        return WeightedFilters(filters.bfloat16() if self.network.mixed_precision else filters, call.start)

    def _weights(self, call: Call, image: Tensor) -> Tensor:
        # Without an operator this is the data itself.
        evidence = image - call.observation.slope(image)
        detail = (image - box_mean(image, _TREND_SIDE)) / call["sigma"]
        removed = (evidence - image) / call["sigma"]
        features = torch.stack([torch.asinh(detail / 2) * 2, removed], 2).flatten(0, 1)
        factors = positive_factor(call_like(self.network, features))
        base = in_blocks((_BASE_WEIGHT * call["weight"]).expand(image.shape).flatten(0, 1)[:, None])
        # Repeated with the channels last, which is how the factors lie in memory.
        return factors * base.to(factors).movedim(1, -1).repeat(1, 1, 1, len(call["filters"])).movedim(-1, 1)

    def make_solver(self, call: Call) -> Solver:
        prior = self._prior(call)
        observation = call.observation.whitened()
        is_denoising = observation.operator is None and not self.needs_splitting(call)
        inner = self.inner_iterations or (_DENOISING_STEPS if is_denoising else _INVERSE_STEPS)
        if not self.needs_splitting(call):
            return PredictedWeights(observation, prior, partial(self._weights, call), inner)

        def weights(image: Tensor, done: Tensor | None = None) -> tuple[Tensor]:
            return (prior.by_sample(self._weights(call, image)) / 2,)

        first = weights(call.start)
        admm = self.split_solver(call, [OperatorTerm(prior, squares(first)[0])], None).with_weights(first)
        return ReweightedInverse(admm, inner, Tangents(weights, squares, is_local=False))

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self._prior(call).value(image, self._weights(call, image)) + self.misfit(call, image)

"""How the nonlocal layers build their graph of similar patches."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import count
from .._utils.parameters import Parametrised
from .._utils.tensors import per_sample, sample_mean, tiny
from .._utils.waiting import can_check, holds_anywhere
from ..backends.dispatch import nearest_patches
from ..modeling import POSITIVE, Call, GridLayer, OperatorTerm, Term, Value
from ..operators.graph import Graph, GraphGradient, normalised, window_offsets
from ..operators.padding import mirror_indices
from ..operators.sampling import Mask
from ..problems.data_step import DataStep
from . import patch_sizes

# The default, for noise of 0.1.
_H = 0.18
# Under an operator both follow the noise: h as itself, and the weight as its square. Tuned on photographs. Too small
# an h cuts pixels off from all others, and nothing then holds their noise down.
_H_PER_ROOT_WEIGHT = 1.7
_LEAST_H = 0.03
# A blur hides the texture that patches are matched by, and a first run of TV would erase it. A linear inverse brings
# it back. Its ridge is this multiple of the weight over the contrast, and h this share of the contrast, which is above
# the noise that it leaves. Tuned on training photographs.
_GUIDE_RIDGE = 2.5
_H_IN_CONTRAST = 0.6
_LEAST_RIDGE = 1e-4


class Similarity(Parametrised):
    # What modules stored by 0.1 have.
    _chooses_h = False

    def __init__(
        self,
        h: Value | None,
        patch_size: int | Sequence[int],
        patch_sigma: Value | None,
        search_size: int,
        neighbors: int,
        adjacent: bool,
    ) -> None:
        super().__init__()
        self.patch_sizes = patch_sizes.checked_sizes(patch_size, 1)
        self.search_size = count("search_size", search_size, 3)
        if not all(size % 2 for size in (*self.patch_sizes, search_size)):
            raise ValueError(f"patch_size and search_size must be odd, got {patch_size} and {search_size}")
        self.neighbors = count("neighbors", neighbors)
        self.adjacent = bool(adjacent)
        self._offsets = window_offsets(search_size)
        self._fixed = 4 * self.adjacent
        if neighbors + self._fixed > len(self._offsets):
            raise ValueError(
                f"neighbors={neighbors} is more than the {len(self._offsets) - self._fixed} that "
                f"search_size={search_size} offers; enlarge the window"
            )
        self._chooses_h = h is None
        self.declare("h", _H if h is None else h, POSITIVE)
        if patch_sigma is not None:
            self.declare("patch_sigma", patch_sigma, POSITIVE)
        patch_sizes.declare_logits(self, self.patch_sizes)

    def __setstate__(self, state: dict[str, object]) -> None:
        if "patch_size" in state:
            state["patch_sizes"] = (state.pop("patch_size"),)
        super().__setstate__(state)

    def extra_repr(self) -> str:
        size = self.patch_sizes if len(self.patch_sizes) > 1 else self.patch_sizes[0]
        sizes = f"patch_size={size}, search_size={self.search_size}, neighbors={self.neighbors}"
        return f"{super().extra_repr()}, {sizes}, adjacent={self.adjacent}"

    def _taps(self, call: Call) -> Tensor:
        """The window along one side of a patch, for each sample or for all: the mean of those of the sizes."""
        like = call.start.real
        reach = max(self.patch_sizes) // 2
        line = torch.arange(-reach, reach + 1, dtype=like.dtype, device=like.device)
        logits = -0.5 * (line / call["patch_sigma"].reshape(-1, 1)) ** 2 if "patch_sigma" in self.declared else 0 * line
        if len(self.patch_sizes) == 1:
            return logits.softmax(-1)
        windows = [torch.where(line.abs() <= size // 2, logits, -torch.inf).softmax(-1) for size in self.patch_sizes]
        return (torch.stack(windows, -1) * patch_sizes.shares(call)).sum(-1)

    def _guide_and_h(self, layer: GridLayer, call: Call) -> tuple[Tensor, Tensor]:
        """The guide and its h. Under an operator both follow the data, if h was left open."""
        given = call.inputs.get("guide")
        guide = call.start if given is None else call.aligned_input("guide", given)
        h, observation = call.field("h"), call.observation
        is_open = h == _H
        # It is a difference between values of the guide, and the caller's own guide keeps its units.
        h = h if given is not None and not call.inputs.get("is_own_guide") else call.in_units(h, h)
        if not self._chooses_h or observation.operator is None or not call.leaves_open(self.parameter_slots()["h"]):
            return guide, h
        weight = sample_mean(call["weight"])
        has_data_step = observation.is_linear and getattr(layer, "is_least_squares", False)
        if given is None and type(observation.operator) is not Mask and has_data_step:
            contrast = observation.contrast() + tiny(h) ** 0.25
            ridge = _GUIDE_RIDGE * weight / contrast + _LEAST_RIDGE * observation.operator.squared_norm(guide)
            # An h that was set or loaded since stays as it is, and so does the guide that it was meant for.
            guide = torch.where(per_sample(is_open, guide), DataStep(observation)(guide, ridge), guide)
            return guide, torch.where(is_open, per_sample(_H_IN_CONTRAST * contrast, h), h)
        chosen = (_H_PER_ROOT_WEIGHT**2 * per_sample(weight, h)).clamp(_LEAST_H**2, _H**2).sqrt()
        return guide, torch.where(is_open, chosen, h)

    def build(self, layer: GridLayer, call: Call) -> Graph:
        guide, h = self._guide_and_h(layer, call)
        samples = guide.shape[0]
        separate = layer.channels == "independent" and guide.shape[1] == call.start.shape[1]
        graphs = guide.shape[1] if separate else 1
        guide = guide.reshape(samples * graphs, -1, *guide.shape[2:])
        guide = torch.cat([guide.real, guide.imag], 1) * 2**0.5 if guide.is_complex() else guide
        reach = max(self.patch_sizes) // 2
        for axis in (2, 3):
            guide = guide.index_select(axis, mirror_indices(guide.shape[axis], reach, reach, guide.device))
        taps = self._taps(call).expand(samples, -1).repeat_interleave(graphs, 0)
        found = nearest_patches(guide, taps, self._offsets, self._fixed, self._fixed + self.neighbors, layer.backend)
        index, distance = (x.unflatten(0, (samples, graphs)) for x in found)
        exists = distance.isfinite()
        # The cap keeps the strengths clear of denormals, which are slow.
        exponent = (torch.where(exists, distance, 0) / (2 * h**2)).clamp(max=30)
        return Graph(index, torch.exp(-exponent) * exists)

    def term(self, layer: GridLayer, call: Call) -> Term:
        given = call.inputs.get("graph")
        graph, scale = normalised(self.build(layer, call) if given is None else _checked(given, layer, call))
        return OperatorTerm(GraphGradient(graph), layer.norm_penalty(call.field("weight") * scale))


def _checked(graph: Graph, layer: GridLayer, call: Call) -> Graph:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must come from layer.graph(image), got {type(graph).__name__}")
    unused = [
        name for name in ("guide", "h", "patch_sigma") if name in call.overridden or call.inputs.get(name) is not None
    ]
    if unused:
        raise ValueError(f"a ready graph ignores {unused}; pass them to layer.graph(image, ...) instead")
    image = call.start
    shape = graph.neighbors.shape
    channels = (1, image.shape[1]) if layer.channels == "independent" else (1,)
    fits = shape[3:] == image.shape[2:] and shape[0] in (1, image.shape[0]) and shape[1] in channels
    if not fits or graph.strength.shape != shape:
        raise ValueError(f"a graph of shape {tuple(shape)} does not fit images of shape {tuple(image.shape)}")
    if can_check(graph.neighbors) and holds_anywhere(
        (graph.neighbors < 0) | (graph.neighbors >= image.shape[2:].numel())
    ):
        raise ValueError("the graph points outside the image; build it with layer.graph(image)")
    full = (image.shape[0], *shape[1:])
    return Graph(graph.neighbors.to(image.device).expand(full), graph.strength.to(image.real).expand(full).contiguous())

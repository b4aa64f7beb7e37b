"""Pictures of results, through matplotlib. Each function returns its figure, and saves it if given a path."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .io.targets import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .learning import History, Tuning

__all__ = ["history", "images", "outlined", "trials"]

_LONGEST_SIDE = 2048
# Values that span more than this factor are drawn on a log scale.
_WIDE_SPAN = 10
# A map's colours end at this many times the best loss, 3 dB, or the valley would have one colour.
_WORST_SHOWN = 2
_PANELS_IN_A_ROW = 4


def _shown(image: Tensor) -> Tensor:
    """The first sample, or its middle slice, as (C, H, W) with one or three channels."""
    image = image.detach()[(None,) * (4 - image.ndim)][0]
    image = image[:, image.shape[1] // 2] if image.ndim == 4 else image
    stride = -(-max(image.shape[1:]) // _LONGEST_SIDE)
    image = image[:, ::stride, ::stride].cpu()
    image = image.abs() if image.is_complex() else image
    return (image if len(image) == 3 else image.mean(0, keepdim=True)).float()


def _finished(figure: "Figure", path: PathLike | None, overwrite: bool) -> "Figure":
    from matplotlib import pyplot

    if path is not None:
        pyplot.close(figure)
        with atomic(path, overwrite) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png")
    return figure


def outlined(image: Tensor, edges: Tensor) -> Tensor:
    """`image` in colour, with `edges` drawn over it in red."""
    strength = _shown(edges)
    return _shown(image) * (1 - strength) + torch.tensor([1.0, 0.1, 0.1])[:, None, None] * strength


def images(
    panels: Mapping[str, Tensor],
    path: PathLike | None = None,
    columns: int | None = None,
    limits: tuple[float, float] = (0.0, 1.0),
    width: int = 256,
    overwrite: bool = False,
) -> "Figure":
    """Titled images side by side, each `width` pixels wide, with `limits` as black and white."""
    from matplotlib import pyplot

    shown = {title: _shown(image) for title, image in panels.items()}
    columns = columns or len(shown)
    rows = -(-len(shown) // columns)
    aspect = max(x.shape[1] / x.shape[2] for x in shown.values())
    size = (columns * (width + 8) / 100, rows * (width * min(aspect, 4) + 32) / 100)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, dpi=100, squeeze=False, layout="constrained")
    for axis in axes.flat:
        axis.set_axis_off()
    for axis, (title, image) in zip(axes.flat, shown.items(), strict=False):
        values = ((image - limits[0]) / (limits[1] - limits[0] or 1)).nan_to_num().clamp(0, 1)
        axis.imshow(values.expand(3, -1, -1).permute(1, 2, 0).numpy())
        axis.set_title(title, fontsize=9)
    return _finished(figure, path, overwrite)


def history(record: "History", path: PathLike | None = None, overwrite: bool = False) -> "Figure":
    """The loss and the learned scalar parameters of a `fit`, by step."""
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(7, 2.5), dpi=80, layout="constrained")
    left.plot(record.loss)
    left.set(xlabel="step", title="loss")
    right.set(xlabel="step", title="parameters")
    for name, values in record.values.items():
        right.plot(values, label=name)
        right.legend()
    return _finished(figure, path, overwrite)


def _scale(values: Sequence[float]) -> Any:
    return "log" if min(values) > 0 and max(values) > _WIDE_SPAN * min(values) else "linear"


def _numbers(values: Mapping[str, Any], choices: Sequence[str]) -> dict[str, float]:
    """A parameter with several entries is drawn as their mean."""
    return {name: float(torch.as_tensor(x).double().mean()) for name, x in values.items() if name not in choices}


def _curves(axis: "Axes", groups: Mapping[str, list[dict[str, float]]], name: str, is_joined: bool) -> None:
    for label, rows in groups.items():
        points = sorted((row[name], row["loss"]) for row in rows if name in row)
        axis.plot([x for x, _ in points], [y for _, y in points], ".-" if is_joined else ".", label=label)
    rows = [row for group in groups.values() for row in group if name in row]
    axis.set(xlabel=name, ylabel="loss", xscale=_scale([row[name] for row in rows]))
    axis.set_yscale(_scale([row["loss"] for row in rows]))


def _map(axis: "Axes", rows: list[dict[str, float]], names: Sequence[str], lowest: float) -> Any:
    """Draws a heat map in which a point has its nearest trial's colour, so nothing shown is unmeasured."""
    edges, distances = [], torch.zeros(())
    for index, name in enumerate(names):
        values = torch.tensor([row[name] for row in rows], dtype=torch.float64)
        scale = _scale(values.tolist())
        places = values.log() if scale == "log" else values
        span = float(places.max() - places.min()) or 1.0
        grid = torch.linspace(places.min() - span / 20, places.max() + span / 20, 200, dtype=torch.float64)
        distances = distances + ((grid[:, None] - places) / span).square().unsqueeze(index)
        edges.append(grid.exp() if scale == "log" else grid)
        axis.set(**{f"{'xy'[index]}label": name, f"{'xy'[index]}scale": scale})
    losses = torch.tensor([row["loss"] for row in rows], dtype=torch.float64)[distances.argmin(2)]
    highest = lowest + (_WORST_SHOWN - 1) * abs(lowest) or None
    mesh = axis.pcolormesh(*edges, losses, vmin=lowest, vmax=highest, cmap="viridis_r", shading="nearest")
    axis.plot(*([row[name] for row in rows] for name in names), ".", color="white", markersize=3)
    return mesh


def _heat_map(axis: "Axes", found: "Tuning") -> Any:
    """A cell for each pair of choices. One that was not tried stays blank."""
    across, up = found.choices
    columns, rows = (sorted({trial.values[name] for trial in found.trials}) for name in found.choices)
    losses = torch.full((len(rows), len(columns)), math.inf, dtype=torch.float64, device="cpu")
    for values, loss in found.trials:
        cell = rows.index(values[up]), columns.index(values[across])
        losses[cell] = min(float(losses[cell]), loss)
    highest = min(found.loss + (_WORST_SHOWN - 1) * abs(found.loss), float(losses[losses.isfinite()].max()))
    mesh = axis.pcolormesh(range(len(columns)), range(len(rows)), losses, vmax=highest, cmap="viridis_r")
    axis.set_xticks(range(len(columns)), [f"{value:.3g}" for value in columns], rotation=45 * (len(columns) > 6))
    axis.set_yticks(range(len(rows)), [f"{value:.3g}" for value in rows])
    axis.set(xlabel=across, ylabel=up)
    axis.plot(columns.index(found.values[across]), rows.index(found.values[up]), "r*", markersize=11)
    return mesh


def trials(found: "Tuning", path: PathLike | None = None, overwrite: bool = False) -> "Figure":
    """The trials of a `tune`, with a star on the best.

    One parameter gives a curve of the loss for each set of choices, and two give a map for each. More give the loss
    against each one, and choices alone give bars. Two choices that are both numbers give a heat map of the best loss.
    """
    from matplotlib import pyplot

    chosen = [trial.values.get(name) for trial in found.trials for name in found.choices]
    if len(found.choices) == 2 and all(isinstance(x, Real) and not isinstance(x, bool) for x in chosen):
        figure, only = pyplot.subplots(figsize=(4.6, 3.4), dpi=80, layout="constrained")
        figure.colorbar(_heat_map(only, found), ax=only, label="loss", extend="max")
        return _finished(figure, path, overwrite)
    groups: dict[str, list[dict[str, float]]] = {}
    for values, loss in found.trials:
        label = ", ".join(f"{name}={values.get(name)}" for name in found.choices)
        if math.isfinite(loss):
            groups.setdefault(label, []).append(_numbers(values, found.choices) | {"loss": loss})
    best = _numbers(found.values, found.choices)
    names = list(best)
    is_map = len(names) == 2 and all(set(names) <= set(rows[0]) for rows in groups.values())
    panels = len(groups) if is_map else max(len(names), 1)
    columns = min(panels, _PANELS_IN_A_ROW)
    rows = -(-panels // columns)
    size = (3.2 * columns + 1, 2.9 * rows)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, dpi=80, squeeze=False, layout="constrained")
    axes = list(grid.flat)
    for unused in axes[panels:]:
        unused.set_axis_off()
    if is_map:
        for axis, (label, group) in zip(axes, groups.items(), strict=False):
            mesh = _map(axis, group, names, found.loss)
            axis.set_title(label, fontsize=9)
            if any(row["loss"] == found.loss for row in group):
                axis.plot(*best.values(), "r*", markersize=11)
        figure.colorbar(mesh, ax=axes, label="loss", extend="max")
    elif names:
        for axis, name in zip(axes, names, strict=False):
            _curves(axis, groups, name, is_joined=len(names) == 1)
            axis.plot(best[name], found.loss, "r*", markersize=11)
        if found.choices:
            axes[0].legend(fontsize=8)
    else:
        axes[0].barh(list(groups), [group[0]["loss"] for group in groups.values()])
        axes[0].set_xlabel("loss")
    return _finished(figure, path, overwrite)

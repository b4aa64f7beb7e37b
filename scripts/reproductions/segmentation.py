"""Contours on a photograph and on a crack, and the two kinds of descent."""

from pathlib import Path
from typing import Any

import torch
from common import noisy, table, timed
from torch import Tensor

from tvtorch import AmbrosioTortorelli, ChanVese, FreeEndpointContours, PiecewiseSmooth, plot

from .images import Images


def _energies(f: Tensor, descent: Any, start: Any, steps: int) -> Tensor:
    layer = FreeEndpointContours(descent=descent, start=start, iterations=steps)
    values = []
    layer.solve(f, callback=lambda _, now: values.append(layer.energy(now, f)))
    return torch.cat(values)


def run(images: Images, out: Path) -> None:
    y, x = torch.meshgrid(torch.linspace(-1, 1, 96), torch.linspace(-1, 1, 96), indexing="ij")
    crack = noisy(0.5 + 0.25 * torch.sign(y - 0.4 * x) * (0.3 - 1.4 * x).clamp(0, 1), 0.05)
    for name, f in [("crack", crack), *images.each("cameraman256")]:
        panels = {}
        outlines = {}
        rows = []
        for layer in (ChanVese(), PiecewiseSmooth(), AmbrosioTortorelli(), FreeEndpointContours()):
            layer.solve(f)
            (solution, seconds), title = timed(lambda layer=layer, f=f: layer.solve(f)), type(layer).__name__  # type: ignore[misc]
            outlines[title] = plot.outlined(f, solution.edges)
            panels[f"{title}: image"] = solution.image
            rows.append([title, seconds])
        plot.images(outlines | panels, out / f"contours-{name}.png", columns=4, overwrite=True)
        table(f"Segmenting {name}", ["layer", "seconds"], rows)
    counts = []
    for start in ("circles", "auto"):
        sobolev = _energies(crack, "sobolev", start, 40)
        plain = _energies(crack, "l2", start, 2000)
        counts.append(
            [
                start,
                *[
                    int((plain > sobolev[n - 1]).sum()) + 1 if plain[-1] <= sobolev[n - 1] else "over 2000"
                    for n in (10, 20, 40)
                ],
            ]
        )
    table(
        "L2 steps to reach the energy of n Sobolev steps, on the crack",
        ["start", "n = 10", "n = 20", "n = 40"],
        counts,
    )

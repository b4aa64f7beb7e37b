"""Records pickles that name modules and classes which those of `release.py` do not. Never rewrite a fixture.

With the release first on the path: python tests/release_extras.py VERSION
"""

import sys
from pathlib import Path

import torch

import tvtorch


def record(version):
    torch.manual_seed(0)
    f = torch.rand(1, 1, 16, 16)
    layers = {"projection": tvtorch.TV(solver="chambolle", iterations=3)}
    stored = {"input": f, "functions": [tvtorch.tiled]}
    if version != "0.1":
        layers["huber"] = tvtorch.TV(0.5, fidelity="huber", iterations=3)
        # The shipped network is 2 MB, so a narrow one stands in.
        denoiser = tvtorch.Denoiser("learned")
        denoiser.learned = type(denoiser.learned)((4, 4, 4))
        denoiser.learned.network.last.bias += 0.3
        stored["denoiser"] = denoiser, denoiser(f, 0.1)
        stored["functions"] += [tvtorch.denoise, tvtorch.estimate_noise, tvtorch.learning.sure]
        stored["records"] = [tvtorch.estimate_noise(f)]
    if version == "0.4":
        stored["records"] += tvtorch.decompose(f[0, 0], iterations=2, full_output=True)
    stored["solutions"] = {name: (layer, layer.solve(f)) for name, layer in layers.items()}
    with (Path(__file__).parent / "fixtures" / f"extras_{version}.pt").open("xb") as file:
        torch.save(stored, file)


if __name__ == "__main__":
    with torch.no_grad():
        record(sys.argv[1])

"""Speed and memory, side by side with scikit-image and deepinv in one run. Needs the `dev` extra.

    python scripts/benchmark.py [--only tv training] [--device cuda]

Times are the best of repeated calls, so run it on an idle machine. On a GPU, scikit-image stays on the CPU.
"""

import platform

import torch
from benchmarks import accuracy, catalogue, deblurring, gpu, native, peers, process, streaming
from common import parser_for

SECTIONS = {
    "tv": peers.denoising,
    "compiled-c": native.compare,
    "training": peers.training,
    "inverse": peers.inverse,
    "mri": peers.mri,
    "ct": peers.ct,
    "others": peers.others,
    "layers": catalogue.layers,
    "fused": catalogue.fused,
    "solvers": catalogue.solvers,
    "compile": catalogue.compiled,
    "depth": accuracy.default_depth,
    "gradients": accuracy.gradients,
    "signals": accuracy.signals,
    "counts": accuracy.counts,
    "deblurring": deblurring.compare,
    "gpu": gpu.kernels,
    "launches": gpu.launches,
    "gpu-times": gpu.times,
    "start": process.start,
    "growth": process.growth,
    "large": process.large,
    "volume": streaming.volume,
}

# These measure the CPU's own solvers, or processes.
CPU_ONLY = ("ct", "signals", "counts", "deblurring", "compiled-c", "start", "growth", "large", "volume")

if __name__ == "__main__":
    parser = parser_for(SECTIONS, __doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cpu (default) or cuda")
    arguments = parser.parse_args()
    is_cpu = arguments.device.type == "cpu"
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: torch finds no GPU")
    machine = f"{torch.get_num_threads()} threads, {platform.machine()}" if is_cpu else torch.cuda.get_device_name()
    print(f"torch {torch.__version__}, {machine}")
    if not is_cpu:
        torch.set_default_device(arguments.device)
    for name in arguments.only:
        if is_cpu or name not in CPU_ONLY:
            SECTIONS[name]()

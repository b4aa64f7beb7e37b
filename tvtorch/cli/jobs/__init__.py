"""What each command does to the pixels of one file."""

import argparse
from collections.abc import Callable

from ..job import Job
from .blind import BlindDeblur
from .deblur import Deblur
from .denoise import Denoise
from .inpaint import Inpaint
from .parts import Decompose, Segment
from .upscale import Upscale


def _deblur(arguments: argparse.Namespace) -> Job:
    return BlindDeblur(arguments) if arguments.kernel is None else Deblur(arguments)


JOBS: dict[str, Callable[[argparse.Namespace], Job]] = {
    "denoise": Denoise,
    "deblur": _deblur,
    "inpaint": Inpaint,
    "upscale": Upscale,
    "decompose": Decompose,
    "segment": Segment,
}

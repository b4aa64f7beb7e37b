"""What the code generators take: a scheme in one of its modes, or a formula."""

from typing import Any

from .formulas.graph import Formula, parse_formula
from .formulas.schedule import scheduled
from .stencils.scheme import Scheme, parse
from .stencils.stages import iteration_stages

Program = Scheme | Formula
# Compiling takes seconds, which a few small planes do not repay.
_LARGEST_INTERPRETED = 511
_MOST_INTERPRETED = 4096


def program_of(text: str, mode: str) -> Program:
    return parse_formula(text) if mode == "formula" else parse(text)


def stages_of(program: Program, mode: str) -> list[Any]:
    """A program's stages: each a `Stage`, or for the CPU alone `AcrossRows` or `Transforms`."""
    return scheduled(program).stages if isinstance(program, Formula) else iteration_stages(program, mode)


def is_interpreted(planes: int, pixels: int) -> bool:
    """Whether the CPU interprets a formula on these planes, and compiles nothing for it."""
    return pixels <= _LARGEST_INTERPRETED and planes * pixels <= _MOST_INTERPRETED

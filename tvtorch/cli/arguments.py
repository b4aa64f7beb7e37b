"""The command line's grammar."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import __version__
from .._utils.numbers import number
from ..restore.notes import cause_of
from ..restore.options import (
    BOUNDARIES,
    DECOMPOSERS,
    HEADER,
    IMPULSE_POLICIES,
    LEARNED,
    LIGHTS,
    NOISES,
    RESTORERS,
    SEGMENTERS,
    TaskOptions,
)

_EXAMPLES = {
    "denoise": [
        "photo.png -o clean.png",
        "scans/ -o clean/ --model nonlocal --sigma 0.05",
        "stack.ome.tif -o clean.ome.tif --volume --spacing header",
        "stars.tif -o clean.tif --impulses keep",
        "t1.nii.gz -o clean.nii.gz --volume --noise rician",
        "movie.tif -o clean.tif --series",
        "huge.zarr -o clean.zarr --volume",
    ],
    "deblur": [
        "shaken.jpg -o sharp.png --save-kernel kernel.png",
        "shaken.png -o sharp.png --kernel psf.csv",
        "soft.tif -o sharp.tif --kernel gaussian:1.5",
        "soft.png -o sharp.png --kernel disc:3 --estimate",
        "counts.tif -o sharp.tif --kernel psf.tif --noise poisson",
        "stack.tif -o clear.tif --kernel psf.tif --volume --noise poisson --boundary periodic",
    ],
    "inpaint": [
        "torn.png -o whole.png --mask known.png",
        "torn.png -o whole.png --holes scratches.png",
        "has_nan.tif -o whole.tif",
    ],
    "upscale": ["small.png -o large.png --factor 2"],
    "decompose": ["cloth.png -o cartoon.png --texture weave.png"],
    "segment": ["cells.png -o mask.png", "wall.png -o cracks.png --model free-endpoints --compare"],
    "demo": ["-o demo.png"],
    "check": ["--device cuda", "--only TGV Restorer"],
}


def _number(text: str) -> float:
    try:
        return number(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _non_negative(text: str) -> float:
    if not 0 <= (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a non-negative number such as 0.1 or 25/255")
    return value


def _positive_integer(text: str) -> int:
    # In much of Europe 1.000 is a thousand.
    if re.fullmatch(r"\s*\d{1,3}\.000\s*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is ambiguous; write a whole number with digits alone")
    value = _non_negative(text)
    if value < 1 or value != int(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(value)


def _factor(text: str) -> float:
    factor = _non_negative(text.strip().strip("xX×"))
    if factor < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is less than 1, which would not enlarge")
    return factor


def _whole_number(text: str) -> int:
    return 0 if _non_negative(text) == 0 else _positive_integer(text)


def _spacing(text: str) -> str | tuple[float, ...]:
    if text.strip().lower() == HEADER:
        return HEADER
    # Beside any other separator, commas are decimal.
    words = re.split("[;:x×]", text) if re.search("[;:x×]", text) else text.replace(",", " ").split()
    steps = tuple(map(_non_negative, words))
    if len(steps) not in (2, 3) or not all(steps):
        raise argparse.ArgumentTypeError(f"{text!r} is neither header nor positive sizes Z,Y,X such as 2,0.5,0.5")
    return steps


def _file_options(command: argparse.ArgumentParser, takes_volumes: bool, streams: bool) -> None:
    command.add_argument("--axes", help="what the stored axes are, such as TZCYX; S is colour and R position")
    command.add_argument("--dataset", metavar="NAME", help="which array of an HDF5 or FITS file that has several")
    command.add_argument("--nodata", type=_number, metavar="VALUE", help="pixels to ignore and keep, like NaN ones")
    command.add_argument("--spacing", type=_spacing, metavar="Z,Y,X", help="the voxel size, or `header` for the file's")
    command.add_argument("--max-pixels", type=_positive_integer, metavar="N", help="refuse larger files (default 2e9)")
    if takes_volumes:
        command.add_argument("--volume", action="store_true", help="treat the slices along Z as one 3-D volume")
    if streams:
        zarr = command.add_argument_group(
            "from Zarr to Zarr, and for large FITS, MRC and HDF5 files, which go block by block"
        )
        zarr.add_argument("--scheduler", metavar="ADDRESS", help="run the blocks on this Dask cluster")
        zarr.add_argument("--tile", type=_positive_integer, metavar="N", help="a block's side; less takes less memory")
        zarr.add_argument("--overlap", type=_whole_number, metavar="N", help="a block's margin; measured by default")
    command.set_defaults(volume=False)


def _examples(*commands: str) -> str:
    lines = [
        f"  tvtorch {name} {example}"
        for name in commands
        for example in _EXAMPLES[name][: None if len(commands) == 1 else 1]
    ]
    return "\n".join(["examples:", *lines])


def _command(commands: Any, name: str, summary: str, models: tuple[str, ...] = ()) -> argparse.ArgumentParser:
    command = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=_examples(name),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if name != "check":
        command.add_argument("--force", action="store_true", help="replace existing files")
    command.add_argument("--device", default="cpu", help="such as cpu (default) or cuda")
    if not models:
        return command
    command.add_argument("input", type=Path, nargs="+", help="images, arrays or volumes, or folders of them")
    command.add_argument("-o", "--output", type=Path, required=True, help="a file; or a folder, for several inputs")
    if models is RESTORERS:
        default = f"default: {LEARNED} for pictures and volumes without --weight or --checkpoint, else {models[0]}"
        command.add_argument("--model", type=str.lower, choices=(LEARNED, *models), help=default)
    else:
        command.add_argument("--model", type=str.lower, choices=models, default=models[0], help="default: %(default)s")
    strength = command.add_mutually_exclusive_group()
    strength.add_argument("--weight", type=_non_negative, help="more is smoother; 1 is the data's range")
    if models is RESTORERS:
        strength.add_argument("--sigma", type=_non_negative, help="the noise level, likewise; estimated by default")
        command.add_argument(
            "--noise",
            type=str.lower,
            choices=NOISES if name == "denoise" else NOISES[:2],
            default=NOISES[0],
            help="poisson takes the values for counts"
            + (", and rician for MRI magnitudes" if name == "denoise" else "")
            + "; by default the kind of noise is measured",
        )
        command.add_argument(
            "--impulses",
            type=str.lower,
            choices=IMPULSE_POLICIES,
            help="single bright or dark pixels: auto (default) replaces evident defects, remove all that stand out",
        )
        command.add_argument("--nonnegative", action="store_true", help="keep the result at or above zero")
    command.set_defaults(save_kernel=None, mask=None, holes=None)
    command.add_argument("--iterations", type=_positive_integer, help="the solver's depth")
    command.add_argument("--checkpoint", type=Path, help="a state dict with learned parameters for the model")
    command.add_argument(
        "--compare", action="store_true", help="also write OUTPUT_compare.png, before and after side by side"
    )
    _file_options(command, takes_volumes=name not in ("decompose", "upscale"), streams=name in ("denoise", "deblur"))
    command.add_argument("--quiet", action="store_true", help="print only errors and warnings")
    return command


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        "tvtorch",
        description="Variational image restoration.",
        epilog=_examples(*_EXAMPLES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    root.add_argument("--version", action="version", version=f"tvtorch {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    denoise = _command(commands, "denoise", "Remove noise.", RESTORERS)
    denoise.add_argument("--series", action="store_true", help="restore the frames or bands together")
    denoise.add_argument("--coils", type=_positive_integer, metavar="N", help="how many a rician magnitude combines")
    deblur = _command(commands, "deblur", "Undo camera shake, or a blur that you name.", RESTORERS)
    deblur.add_argument(
        "--kernel",
        help="an image, .npy or text table; or gaussian:SIGMA, gaussian:SZ:SY:SX, disc:RADIUS, box:WIDTH, "
        "motion:LENGTH:DEGREES; by default it is found in the picture",
    )
    deblur.add_argument(
        "--kernel-size", type=_positive_integer, metavar="N", help="insist on finding a kernel this wide"
    )
    deblur.add_argument(
        "--save-kernel", type=Path, metavar="FILE", help="write the kernel that was found, for --kernel"
    )
    deblur.add_argument(
        "--estimate", action="store_true", help="take the size of a gaussian, disc or motion as a guess, and refine it"
    )
    deblur.add_argument(
        "--boundary",
        type=str.lower,
        choices=BOUNDARIES,
        default=BOUNDARIES[0],
        help="what lies beyond the frame: unknown (default), its mirror image, or the opposite side as for an FFT",
    )
    deblur.add_argument(
        "--light",
        type=str.lower,
        choices=LIGHTS,
        help="where a photograph was blurred: in linear light as by a lens, or in its encoded values as by an editor; "
        "by default that is found out",
    )
    inpaint = _command(
        commands, "inpaint", "Fill in missing pixels: those of a mask, or else NaN and no-data.", RESTORERS
    )
    masks = inpaint.add_mutually_exclusive_group()
    masks.add_argument("--mask", type=Path, help="an image that is white where pixels are known and black in the holes")
    masks.add_argument("--holes", type=Path, help="the opposite: white in the holes")
    upscale = _command(commands, "upscale", "Enlarge, with sharp edges.", RESTORERS)
    upscale.add_argument(
        "--factor", type=_factor, default=2, metavar="X", help="for each side, from 1 up; default: %(default)s"
    )
    upscale.add_argument(
        "--labels",
        action=argparse.BooleanOptionalAction,
        help="enlarge regions and make no new values; by default that is done for a picture of flat regions",
    )
    decompose = _command(commands, "decompose", "Split into a cartoon (the output) and a texture.", DECOMPOSERS)
    decompose.add_argument("--texture", type=Path, help="where to write the texture; by default OUTPUT_texture")
    _command(
        commands,
        "segment",
        "Write a mask of regions or, for the models without regions, the contours.",
        SEGMENTERS,
    )
    demo = _command(commands, "demo", "Learn a weight and restore a bundled photograph.")
    demo.add_argument("-o", "--output", type=Path, default=Path("tvtorch-demo.png"), help="default: %(default)s")
    check = _command(commands, "check", "Compare every layer, operator and function on a device with torch on the CPU.")
    check.add_argument("--only", nargs="+", default=[], metavar="WORD", help="just the cases with this in their name")
    return root


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. Those of a task are gathered in `options`."""
    root = parser()
    words = list(sys.argv[1:] if argv is None else argv)
    # argparse would take a value such as -3.4e38 for an option.
    while "--nodata" in words[:-1]:
        at = words.index("--nodata")
        words[at : at + 2] = [f"--nodata={words[at + 1]}"]
    arguments = root.parse_args(words)
    if "input" not in arguments:
        return arguments
    if arguments.save_kernel is not None and arguments.kernel is not None:
        root.error("--save-kernel writes a kernel that was found; leave out --kernel")
    given = {field.name: vars(arguments).get(field.name) for field in fields(TaskOptions)}
    given |= {"task": arguments.command, "spatial_dims": 2 + arguments.volume, "progress": not arguments.quiet}
    try:
        arguments.options = TaskOptions(**{name: value for name, value in given.items() if value is not None})
    except ValueError as error:
        root.error(cause_of(error))
    return arguments

"""The `tvtorch` command. Nothing here imports torch until the arguments are known to be good."""

import sys
from collections.abc import Sequence

from ..restore.notes import cause_of
from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a file name that the terminal cannot show is no reason to fail
            stream.reconfigure(errors="backslashreplace")
    try:
        if arguments.command == "demo":
            from .demo import run
        elif arguments.command == "check":
            from .check import run
        else:
            from .batch import run
        return run(arguments)
    except (ValueError, OSError) as error:
        print(f"tvtorch: {cause_of(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130

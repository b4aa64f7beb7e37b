"""An unfinished output, with the record of the blocks that it has."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from .... import __version__
from ....io.picture import FileError
from ....io.targets import destination, inherit_access, naming, publish_store
from ...options import TaskOptions

UNFINISHED = ".unfinished"
# These options do not change the result.
_INCIDENTAL = ("progress", "scheduler", "device", "max_pixels")


def fingerprint(options: TaskOptions, source: Path) -> str:
    """Changes with the options, and with the size or date of any file that the result depends on."""
    values = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    digest = hashlib.sha256(repr((__version__, sorted(values.items()), source.resolve())).encode())
    named = [Path(values[name]) for name in ("kernel", "checkpoint") if os.path.isfile(values[name] or "")]
    for path in (*named, *sorted(path for path in (source, *source.rglob("*")) if path.is_file())):
        status = path.stat()
        digest.update(repr((path.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


class Ledger:
    """The folder `OUTPUT.unfinished` holds the store, and a text file: the fingerprint, then a line for each task.

    Entering it locks the folder against other runs.
    """

    def __init__(self, target: Path, fingerprint: str) -> None:
        self.target = target
        final = destination(target)
        self.folder = final.with_name(final.name + UNFINISHED)
        self.store = self.folder / "store"
        self.file = self.folder / "done.txt"
        self.fingerprint = fingerprint
        if self.folder.exists() and not self.file.exists() and any(self.folder.iterdir()):
            raise FileError(f"{self.folder}: it is in the way, and not an unfinished output; move it")

    def __enter__(self) -> Self:
        with naming(self.target):
            self.folder.mkdir(exist_ok=True)
            inherit_access(self.folder)
            self.file.touch()
        # The system frees it when a run dies, so it never outlasts one.
        self.lock = FileLock(self.folder / "lock")
        try:
            self.lock.acquire(timeout=0)
        except Timeout:
            raise FileError(
                f"{self.target}: another run is writing it; wait for that, or choose another name"
            ) from None
        # What follows the last line break was cut off in writing.
        first, *done = self.file.read_text().split("\n")
        self.was_other_run = bool(done) and first != self.fingerprint
        self.is_resumed = first == self.fingerprint and self.store.is_dir()
        self.done = set(done[:-1]) if self.is_resumed else set()
        return self

    def __exit__(self, *error: object) -> None:
        self.lock.release()
        # It is published, or was never begun.
        if not self.store.exists():
            shutil.rmtree(self.folder, ignore_errors=True)

    def clear(self) -> None:
        self.file.write_text("")
        shutil.rmtree(self.store, ignore_errors=True)
        self.store.mkdir()
        inherit_access(self.store, self.target)

    def record(self, *lines: str) -> None:
        with self.file.open("a") as file:
            file.write("".join(f"{line}\n" for line in lines))

    def begin(self) -> None:
        """Call once the store has its metadata."""
        self.record(*[""] if self.is_resumed else [self.fingerprint])

    def publish(self, overwrite: bool, name: str | None = None) -> None:
        """The store, or else the one file of this name in it."""
        if name is None:
            return publish_store(self.store, self.target, overwrite)
        with naming(self.target):
            inherit_access(self.store / name, destination(self.target))
        publish_store(self.store / name, self.target, overwrite)
        self.store.rmdir()

"""Where results go. A file or store takes its name only once it is complete."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .picture import FileError
from .zarr_store import is_store

PathLike = str | os.PathLike[str]


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn whatever a codec raises into one line about `path`."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error) or type(error).__name__
        is_explained = type(error) is ValueError or isinstance(error, OSError | ImportError | MemoryError)
        prefix = "" if is_explained else "the file is truncated or damaged: "
        raise FileError(f"{path}: {prefix}{' '.join(cause.split())}") from error


def check_target(path: PathLike, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise FileError(f"{path}: it exists already; pass overwrite=True (--force) to replace it")
    if os.path.exists(path) and not (os.path.isfile(path) or is_store(Path(path))):
        raise FileError(f"{path}: it is neither a file nor a Zarr store, so it is not replaced; choose another name")


def destination(path: PathLike) -> Path:
    """Where `path` leads, so that a link stays a link. Its folder exists afterwards."""
    target = Path(os.path.realpath(path))
    with naming(path):
        target.parent.mkdir(parents=True, exist_ok=True)
    return target


def _beside(target: Path) -> Path:
    return target.with_name(f".tvtorch-{secrets.token_hex(8)}.part")


class Access(NamedTuple):
    """Who may read a source."""

    mode: int
    group: int

    @staticmethod
    def of(path: PathLike) -> "Access":
        status = os.stat(path)
        return Access(stat.S_IMODE(status.st_mode), status.st_gid)

    def allowed(self, group: int | None) -> int:
        """The permissions that a result of this group may have."""
        for_others = stat.S_IRWXO if self.mode & stat.S_IROTH else 0
        is_for_group = self.mode & stat.S_IRGRP and (group == self.group or for_others)
        return ~(stat.S_IRWXG | stat.S_IRWXO) | for_others | (stat.S_IRWXG if is_for_group else 0)


_sources: ContextVar[tuple[Access, ...]] = ContextVar("sources", default=())


@contextmanager
def derived_from(*sources: Access) -> Iterator[None]:
    """Whatever is written in this block is no more readable than these sources."""
    token = _sources.set(_sources.get() + sources)
    try:
        yield
    finally:
        _sources.reset(token)


def inherit_access(draft: Path, target: Path | None = None) -> None:
    """Give the draft the owner and mode of what it will replace, as far as its sources allow."""
    mode = stat.S_IMODE(draft.stat().st_mode)
    if target is not None and target.exists() and target.is_dir() == draft.is_dir():
        status = target.stat()
        with suppress(OSError, AttributeError):  # only root may give a file away, and Windows has no owners
            os.chown(draft, status.st_uid, status.st_gid)
        mode = stat.S_IMODE(status.st_mode)
    for source in _sources.get():
        mode &= source.allowed(draft.stat().st_gid)
    if mode != stat.S_IMODE(draft.stat().st_mode):
        draft.chmod(mode)


@contextmanager
def atomic(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A file to write to, which takes the name `path` only once it is complete.

    A file that is replaced passes on its mode, and a symbolic link is followed.
    """
    check_target(path, overwrite)
    target = destination(path)
    draft = _beside(target)
    try:
        with naming(path):
            file = draft.open("x+b")
        with file:
            with naming(path):
                inherit_access(draft, target)
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_target(path, overwrite)
        with naming(path):
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def publish_store(draft: Path, path: PathLike, overwrite: bool) -> None:
    """Give a finished store its name. One that it replaces is deleted last."""
    check_target(path, overwrite)
    target = destination(path)
    old = _beside(target)
    with naming(path):
        if target.exists():
            target.rename(old)
        draft.rename(target)
        if old.is_dir():
            shutil.rmtree(old)
        else:
            old.unlink(missing_ok=True)


@contextmanager
def atomic_store(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A folder to write to, which takes the name `path` only once it is complete."""
    check_target(path, overwrite)
    target = destination(path)
    draft = _beside(target)
    try:
        with naming(path):
            draft.mkdir()
            inherit_access(draft, target)
        yield draft
        publish_store(draft, path, overwrite)
    finally:
        shutil.rmtree(draft, ignore_errors=True)

"""Where results go. A file or store takes its name only once it is complete."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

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


def inherit_access(draft: Path, target: Path) -> None:
    """Give the draft the owner and mode of what it will replace, before it holds anything."""
    if not target.exists():
        return
    status = target.stat()
    with suppress(OSError, AttributeError):  # only root may give a file away, and Windows has no owners
        os.chown(draft, status.st_uid, status.st_gid)
    draft.chmod(stat.S_IMODE(status.st_mode))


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
            if target.is_dir():
                inherit_access(draft, target)
        yield draft
        publish_store(draft, path, overwrite)
    finally:
        shutil.rmtree(draft, ignore_errors=True)

"""Write a file so that it is either whole or absent, whatever interrupts the writer."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

PathLike = str | os.PathLike[str]
_NEW_PATHS: ContextVar[set[str]] = ContextVar("new paths")


@contextmanager
def guarding_new_paths() -> Iterator[None]:
    """Within this block, `expect_new` has its effect."""
    token = _NEW_PATHS.set(set())
    try:
        yield
    finally:
        _NEW_PATHS.reset(token)


def expect_new(path: PathLike) -> None:
    """Let the next write of this path replace no file, even one that appears in the meantime."""
    _NEW_PATHS.get(set()).add(os.path.realpath(path))


def _create(partial: Path, target: Path) -> None:
    try:
        target.touch(exist_ok=False)  # only one process can
    except FileExistsError:
        spare = target.with_name(secrets.token_hex(4) + "".join(target.suffixes[-2:]))
        partial.replace(spare)
        raise FileExistsError(
            f"{target} appeared during this run and is kept; this run's file is {spare}"
        ) from None
    partial.replace(target)


def _replace(partial: Path, target: Path) -> None:
    with suppress(FileNotFoundError):
        with suppress(OSError, AttributeError):  # only a member may, and Windows has no groups
            os.chown(partial, -1, target.stat().st_gid)
        shutil.copymode(target, partial)
    partial.replace(target)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block ends without an error.

    Until then it lies in a private folder. A file that it replaces keeps its mode.
    """
    target, new = Path(os.path.realpath(path)), _NEW_PATHS.get(set())
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", ".", target.parent) as folder:
        partial = Path(folder, target.name)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        (_create if str(target) in new else _replace)(partial, target)
        new.discard(str(target))

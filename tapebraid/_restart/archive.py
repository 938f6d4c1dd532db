"""The container: a versioned .npz without pickles, replaced atomically."""

import glob
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tapebraid._vectors.space import Data

FORMAT = "tapebraid restart"
VERSION = 1

_REMEDY = "It is left as it is. Use another copy, or start without it."


def as_path(path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)):
        raise TypeError(f"path must be the name of a file, as a str or Path, not {path!r}.")
    return os.path.expanduser(os.fsdecode(path))


def damaged(path: str, cause: str) -> ValueError:
    return ValueError(f"The restart file {path} is truncated or damaged: {cause}. {_REMEDY}")


def read(path: str) -> dict[str, Data]:
    """The arrays of a restart file, each checked against its CRC."""
    try:
        file = open(path, "rb")  # noqa: SIM115, as errors in reading are told apart below
    except OSError as error:
        reason = f"Cannot read the restart file {path}: {error.strerror}"
        raise type(error)(error.errno, reason) from None
    foreign = ValueError(
        f"{path} is not a tapebraid restart file, and is left as it is. "
        "Give a file that result.save or tb.minimize(checkpoint=...) wrote."
    )
    with file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
                ours = "format" in names and _member(archive, "format").tolist() == FORMAT
                version = int(_member(archive, "version").item()) if ours else 0
                if version == VERSION:
                    return {name: _member(archive, name) for name in names}
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy have a dozen kinds among them
            raise damaged(path, str(error).rstrip(".") or type(error).__name__) from None
    if version < 1:
        raise foreign
    raise ValueError(
        f"The restart file {path} has format version {version}, but this tapebraid reads up to "
        f"version {VERSION}. It is left as it is. Upgrade tapebraid to read it."
    )


def _member(archive: zipfile.ZipFile, name: str) -> Data:
    # The CRC is only checked at the end, and a damaged shape must not be allocated before that.
    with archive.open(f"{name}.npy") as member:
        while member.read(2**20):
            pass
    with archive.open(f"{name}.npy") as member:
        return npy.read_array(member, allow_pickle=False)


def replace(path: str, arrays: Mapping[str, Data]) -> None:
    """Whenever this is interrupted, `path` holds either all the old contents or all the new."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write the restart file {path}: it exists and is not a file.")
    try:
        for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
            with suppress(OSError):
                stale.unlink()
        while not _try_to_replace(target, arrays):
            pass
    except OSError as error:
        reason = f"Cannot write the restart file {path}: {error.strerror}"
        raise type(error)(error.errno, reason) from None
    with suppress(OSError):  # not every system can sync a directory
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _try_to_replace(target: Path, arrays: Mapping[str, Data]) -> bool:
    """False if another writer of the same path took our temporary file for a stale one."""
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            _dump(file, {"format": np.array(FORMAT), "version": np.array(VERSION), **arrays})
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.replace(temporary, target)
            return True
        return False
    finally:
        with suppress(OSError):
            temporary.unlink()


def _dump(file: IO[bytes], arrays: Mapping[str, Data]) -> None:
    # np.savez can only be told to refuse pickles from NumPy 2.2 on.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)

"""The container of a restart file: a versioned .npz without pickles, replaced atomically."""

import glob
import io
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.lib import format as npy

from tapebraid._arguments import whole_number
from tapebraid._vectors.space import Data

FORMAT = "tapebraid restart"
VERSION = 1

T = TypeVar("T")


def as_path(path: Any) -> str:
    if not isinstance(path, (str, bytes, os.PathLike)):
        raise TypeError(f"path must be the name of a file, as a str or Path, not {path!r}.")
    return os.path.expanduser(os.fsdecode(path))


class Members:
    """The arrays of an open file, each read when it is asked for and checked against its CRC.

    Memory is taken only for bytes that have been read, never for a size that the file claims.
    """

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        self._allowance = 2**22 + 32 * size
        """How many more bytes may be unpacked, which keeps a damaged file from filling memory.

        Files are written without compression, but a user may have compressed one since.
        """

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def __getitem__(self, name: str) -> Data:
        content = self._unpack(name)
        start = io.BytesIO(content[: 2**16])
        short = npy.read_magic(start) == (1, 0)
        read_header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(start)
        if dtype.hasobject:
            raise ValueError(f"{name} is a pickle")
        size = len(content) - start.tell()
        if size != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{name} has {size} bytes, which is not {dtype}{list(shape)}")
        flat = np.frombuffer(content, dtype, offset=start.tell())
        return flat.reshape(shape, order="F" if fortran else "C")

    def _unpack(self, name: str) -> bytearray:
        try:
            entry = self._archive.getinfo(f"{name}.npy")
        except KeyError:
            raise KeyError(name) from None
        self._allowance -= entry.file_size
        # With other compression methods, zipfile unpacks without any bound on the size.
        usual = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if self._allowance < 0 or not usual:
            raise ValueError(
                f"{name} claims {entry.file_size} bytes, which cannot be unpacked safely from a "
                "file of this size. If you compressed it, write it again with np.savez"
            )
        content = bytearray()
        with self._archive.open(entry) as member:
            while part := member.read(2**20):
                content += part
        return content


def read(path: str, interpret: Callable[[Members], T]) -> T:
    """What `interpret` makes of the arrays in a restart file.

    Any exception in reading or interpreting them is reported as a damaged file, since arbitrary
    bytes can make zipfile, zlib, json and NumPy raise almost any class. It is kept as the cause.
    """
    try:
        # No `with` yet: a file that cannot be opened is an OSError, and not a damaged file.
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        reason = f"Cannot read the restart file {path}: {error.strerror}"
        raise type(error)(error.errno, reason) from None
    version = 0
    try:
        with file:
            # A file that is shorter than the zip signature, but begins like it, is truncated.
            if b"PK\x03\x04".startswith(file.read(4)):
                members = Members(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
                if "format" in members and np.array_equal(members["format"], FORMAT):
                    version = whole_number(members["version"].item(), "its version", 0)
                if version == VERSION:
                    return interpret(members)
    except MemoryError:
        raise
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"The restart file {path} is truncated or damaged: {cause or type(error).__name__}. "
            "It is left as it is. Use another copy, or start without it."
        ) from error
    if not version:
        raise ValueError(
            f"{path} is not a tapebraid restart file, and is left as it is. "
            "Give a file that result.save or tb.minimize(checkpoint=...) wrote."
        )
    raise ValueError(
        f"The restart file {path} has format version {version}, but this tapebraid reads up to "
        f"version {VERSION}. It is left as it is. Upgrade tapebraid to read it."
    )


def replace(path: str, arrays: Mapping[str, Data]) -> None:
    """Write `arrays` to `path` atomically: after any crash, it holds the old file or the new."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write the restart file {path}: it exists and is not a file.")
    try:
        # Remove the temporary files of writers that were killed.
        for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
            with suppress(OSError):
                stale.unlink()
        while not _try_to_replace(target, arrays):
            pass
    except OSError as error:
        reason = f"Cannot write the restart file {path}: {error.strerror}"
        raise type(error)(error.errno, reason) from None
    # Syncing the directory makes the rename durable, but not every system can do that.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _try_to_replace(target: Path, arrays: Mapping[str, Data]) -> bool:
    """Write a temporary file, and rename it to `target`.

    Returns False if another writer of the same path has meanwhile removed it as a stale one.
    """
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):  # There may be no old file, or no permissions on this disk.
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

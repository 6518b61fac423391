"""The container for everything rvjax stores: a NumPy .npz with a JSON header, and no pickle."""

import contextlib
import json
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rvjax._storage.checkpoint_layout import check_checkpoint

VERSION = 3
FilePath = str | os.PathLike[str]
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]  # the header and the arrays

# rvjax does not compress. These leave room for a file that its owner compressed, but not for a bomb.
_MAX_EXPANSION = 20
_SPARE_BYTES = 2**20
# What zipfile, json and NumPy raise on bad bytes. RuntimeError covers too deep a nesting and unknown zip features.
_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RuntimeError,
)


def check_folder(path: FilePath) -> None:
    if not (folder := Path(path).resolve().parent).is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {folder} does not exist. Create it first.")


def list_arrays(arrays: dict[str, np.ndarray]) -> dict[str, list[Any]]:
    """The dtype and shape of each, as a header holds them."""
    return {name: [array.dtype.str, list(array.shape)] for name, array in arrays.items()}


def write(path: FilePath, kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Atomic: the path holds the old file or the whole new one, even after a crash."""
    check_folder(path)
    target = Path(path).resolve()
    # Before NumPy 2.2, savez has no allow_pickle.
    if any(array.dtype.hasobject for array in arrays.values()):
        raise ValueError("Cannot save an array of Python objects without pickle. Convert it to numbers.")
    text = json.dumps({"format": "rvjax", "version": VERSION, "kind": kind, **header, "arrays": list_arrays(arrays)})
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with _create_like(scratch, target) as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def _create_like(scratch: Path, target: Path) -> Iterator[BinaryIO]:
    """A new file with the mode and group of `target`, if that exists, before it holds any data."""
    old = target.stat() if target.exists() else None
    with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
        if old:
            with contextlib.suppress(OSError, AttributeError):  # not a member of that group, or on Windows
                os.chown(scratch, -1, old.st_gid)
            with contextlib.suppress(OSError):  # some mounted drives have no modes
                scratch.chmod(stat.S_IMODE(old.st_mode))
        yield file


@contextlib.contextmanager
def reporting_damage(path: FilePath) -> Iterator[None]:
    """Turns whatever goes wrong in making sense of a file into one ValueError."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Free some, or load it on a larger machine.") from None
    except _FAULTS as error:
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{path} is truncated, damaged or not an rvjax file ({cause[:200]}). It was left as it is: restore it, "
            f"or use another path."
        ) from None


def read(path: FilePath, upgrade: Callable[[dict[str, Any], dict[str, np.ndarray]], None]) -> Contents:
    """No size that the file declares is believed before it is checked. `upgrade` lays out older formats as today's."""
    with open(path, "rb") as file, reporting_damage(path), _open_zip(file) as archive:
        header = json.loads(_read_array(archive, "header").tobytes())
        version = header["version"]
        if header["format"] != "rvjax" or type(header["kind"]) is not str or type(version) is not int or version < 1:
            raise ValueError("its header is not rvjax's")
        if version <= VERSION:
            names = [name.removesuffix(".npy") for name in archive.namelist() if name != "header.npy"]
            arrays = {name: _read_array(archive, name) for name in names}
            upgrade(header, arrays)
            if header["arrays"] != list_arrays(arrays):
                raise ValueError("its arrays are not those that its header lists")
            if header["kind"] == "checkpoint":
                check_checkpoint(header, arrays)
            return header, arrays
    raise ValueError(f"{path} has format version {version}, but this rvjax reads up to {VERSION}. Upgrade rvjax.")


def _open_zip(file: BinaryIO) -> zipfile.ZipFile:
    size = os.fstat(file.fileno()).st_size
    if not size:
        raise ValueError("it is empty")
    archive = zipfile.ZipFile(file)
    entries = archive.infolist()
    # zipfile puts no limit on what one read of its other methods unpacks.
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise ValueError("it is compressed by a method other than deflate")
    if sum(entry.compress_size for entry in entries) > size or len(set(archive.namelist())) < len(entries):
        raise ValueError("its parts overlap or run past its end")
    if any(entry.compress_type == zipfile.ZIP_STORED and entry.file_size != entry.compress_size for entry in entries):
        raise ValueError("a part declares two sizes")
    if (unpacked := sum(entry.file_size for entry in entries)) > _MAX_EXPANSION * size + _SPARE_BYTES:
        raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}; store it without compression")
    return archive


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The dtype and shape that it declares must account for exactly the bytes it has."""
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as stream:
        # Later versions of .npy may declare gigabytes of header.
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{name} is not a plain array")
        try:
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        except Exception:  # it is parsed as Python source, which can fail in many ways
            raise ValueError(f"{name} is unreadable") from None
        if not dtype.itemsize or math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{name} does not have the size that it declares")
    with archive.open(entry) as stream:  # reading to the end verifies the checksum
        return np.lib.format.read_array(stream, allow_pickle=False)

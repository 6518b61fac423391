"""The container for everything rvjax stores: a NumPy .npz with a JSON header, and no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
FilePath = str | os.PathLike[str]


def write(path: FilePath, kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Atomic: the path holds the old file or the whole new one, even after a crash."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    text = json.dumps({"format": "rvjax", "version": VERSION, "kind": kind, **header})
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            is_ours, version = header["format"] == "rvjax" and "kind" in header, int(header["version"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
        ):
            is_ours = False
    if not is_ours:
        raise ValueError(
            f"{path} is truncated, damaged or not an rvjax file. It was left as it is: restore it, or use another path."
        )
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, but this rvjax reads up to {VERSION}. Upgrade rvjax.")
    return header, arrays

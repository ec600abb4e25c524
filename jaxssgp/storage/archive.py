"""The file itself: a zip of one JSON description and NumPy arrays."""

import functools
import io
import json
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "jaxssgp"
VERSION = 4
_MANIFEST = "manifest.json"
# `save` does not compress, but a file may have been zipped again since.
_MOST_INFLATION = 20
_BYTES_ALWAYS_ALLOWED = 2**24


def write_archive(path: str | os.PathLike[str], description: Any, arrays: list[np.ndarray]) -> None:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: its folder does not exist. Create it first."
        )
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else ValueError
        raise kind(
            f"Cannot save to {path}: it is not a regular file, and saving would replace it. Give "
            "the path of a file."
        )
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    manifest = {"format": FORMAT, "version": VERSION, "arrays": len(arrays), "value": description}
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # The copy is never more open than the file that it replaces.
        create = functools.partial(os.open, mode=0o666 if mode is None else mode & 0o600)
        with open(scratch, "xb", opener=create) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            scratch.chmod(mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def damaged(path: Any, cause: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a whole jaxssgp file: it is truncated, damaged or of another kind "
        f"({type(cause).__name__}: {cause}). Load a file that jaxssgp.save wrote."
    )


def read_archive(path: str | os.PathLike[str]) -> tuple[Any, list[np.ndarray], int]:
    """The description, the arrays and the format version."""
    with open(path, "rb") as file:
        try:
            content = file if file.seekable() else io.BytesIO(file.read())
            size = content.seek(0, os.SEEK_END)
            with zipfile.ZipFile(content) as archive:
                inflated = sum(member.file_size for member in archive.infolist())
                if inflated > _MOST_INFLATION * size + _BYTES_ALWAYS_ALLOWED:
                    raise ValueError(f"its {size} bytes would inflate to {inflated}")
                manifest = json.loads(_member(archive, _MANIFEST))
                version = manifest["version"]
                if manifest["format"] != FORMAT or type(version) is not int or version < 1:
                    raise ValueError("its manifest names another format")
                if version <= VERSION:
                    arrays = [_array(archive, i) for i in range(manifest["arrays"])]
                    return manifest["value"], arrays, version
        except Exception as error:  # zipfile and NumPy raise a dozen kinds for a broken file.
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than this jaxssgp reads "
        f"({VERSION}). Upgrade jaxssgp."
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member's bytes, read no further than its stated size. Reading it whole checks its CRC."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(archive: zipfile.ZipFile, index: int) -> np.ndarray:
    array = np.load(io.BytesIO(_member(archive, f"{index}.npy")), allow_pickle=False)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"array {index} does not hold real numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)

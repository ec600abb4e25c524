"""The file itself: a zip of one JSON description and NumPy arrays."""

import io
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "jaxssgp", 1
_MANIFEST = "manifest.json"


def write_archive(path: str | os.PathLike[str], description: Any, arrays: list[np.ndarray]) -> None:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: its folder does not exist. Create it first."
        )
    manifest = {"format": FORMAT, "version": VERSION, "arrays": len(arrays), "value": description}
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def damaged(path: Any, cause: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a whole jaxssgp file: it is truncated, damaged or of another kind "
        f"({type(cause).__name__}: {cause}). Load a file that jaxssgp.save wrote."
    )


def read_archive(path: str | os.PathLike[str]) -> tuple[Any, list[np.ndarray]]:
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest["version"]
            if manifest["format"] != FORMAT or type(version) is not int or version < 1:
                raise ValueError("its manifest names another format")
            if version <= VERSION:
                return manifest["value"], [_array(archive, i) for i in range(manifest["arrays"])]
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a broken file.
        raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than this jaxssgp reads "
        f"({VERSION}). Upgrade jaxssgp."
    )


def _array(archive: zipfile.ZipFile, index: int) -> np.ndarray:
    # Reading the member whole checks its CRC.
    array = np.load(io.BytesIO(archive.read(f"{index}.npy")), allow_pickle=False)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"array {index} does not hold real numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)

"""Saving and loading, in a format that holds only numbers and text. See docs/saving.md."""

import os
from typing import Any

from .. import precision
from .archive import read_archive, write_archive
from .decoding import Decoder
from .encoding import Encoder

__all__ = ["load", "save"]


@precision.in_float64
def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a kernel, model, posterior, stream or forecaster to one file.

    It takes the results of `autofit` and `fit_each` too. The file is replaced in one step, so a
    failure leaves any old one whole.

    Args:
        path: the file to write, in a folder that exists.
        value: what to save.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ssgp.save(f"{folder}/kernel.ssgp", kernels.Matern12(2.0))
        ...     kernel = ssgp.load(f"{folder}/kernel.ssgp")
        >>> float(kernel.lengthscale)
        2.0
    """
    encoder = Encoder()
    write_archive(path, encoder.encode_root(value), encoder.arrays)


@precision.in_float64
def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        path: the file to read.
        like: a value of the same structure, needed if the file holds a class or a function of
            your own. Its code is used with the file's numbers.

    Returns:
        What was saved. `save` has an example.
    """
    description, arrays, version = read_archive(path)
    return Decoder(arrays, version).decode_root(path, description, like)

"""Warnings that point at the user's own line, and that never touch the process's filters."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_silenced = contextvars.ContextVar("silenced", default=False)
_INTERNAL = {__package__, "contextlib", "equinox", "jax", "jaxtyping"}


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Without this library's warnings, in this thread alone."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str) -> None:
    """Python shows a warning once for each line that it points at, so that must be the user's."""
    if _silenced.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)

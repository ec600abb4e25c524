"""Pictures, on matplotlib. Each takes an optional `ax`, and returns what it drew on.

A picture of several panels takes a sequence of axes. Given one, `posterior` and `components` draw
all their curves there, and the others draw their first panel.
"""

from .checks import diagnostics, history, kernel
from .forecasts import forecast
from .series import components, posterior

__all__ = ["components", "diagnostics", "forecast", "history", "kernel", "posterior"]


def __dir__() -> list[str]:
    return __all__

"""Small published series to try the library on. Each function returns float64 arrays (t, y)."""

from importlib import resources

import numpy as np
from jaxtyping import Float

__all__ = ["airline", "co2", "coal", "nile"]

Pair = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]


def _read(name: str, time_type: str) -> tuple[np.ndarray, np.ndarray]:
    lines = (resources.files(__name__) / f"{name}.csv").read_text().splitlines()[1:]
    times, values = zip(*(line.split(",") for line in lines), strict=True)
    ticks = np.array(times, time_type).astype(np.float64)
    return ticks, np.array([float(value or "nan") for value in values])


def co2() -> Pair:
    """Weekly CO2 at Mauna Loa, 1958-2001. From Keeling and Whorf (2004); public domain.

    Returns:
        Decimal years and ppm, each of shape (2284,). A missing week is NaN.
    """
    days, ppm = _read("co2", "datetime64[D]")
    return 1970 + days / 365.25, ppm


def nile() -> Pair:
    """The Nile's yearly flow at Aswan, 1871-1970. From Cobb (1978).

    Returns:
        Years and flows in 10⁸ m³, each of shape (100,).
    """
    return _read("nile", "int")


def airline() -> Pair:
    """Monthly airline passengers, 1949-1960. From Box and Jenkins (1970).

    Returns:
        Decimal years and thousands of passengers, each of shape (144,).
    """
    months, passengers = _read("airline", "datetime64[M]")
    return 1970 + months / 12, passengers


def coal() -> Pair:
    """British coal-mining disasters in each year, 1851-1962. From Jarrett (1979).

    Returns:
        Years and counts, each of shape (112,).
    """
    return _read("coal", "int")


def __dir__() -> list[str]:
    return __all__

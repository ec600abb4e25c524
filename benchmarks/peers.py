"""Which of the other libraries are here."""

from importlib import metadata
from importlib.util import find_spec

PEERS = "tinygp", "celerite2", "smolgp", "statsmodels", "statsforecast"


def installed(*names: str) -> list[str]:
    """Those of the names whose first word is a package that is installed."""
    return [name for name in names if find_spec(name.partition(",")[0])]


def described() -> str:
    found = [f"{name} {metadata.version(name)}" for name in installed("jax", *PEERS)]
    absent = [name for name in PEERS if not installed(name)]
    return ", ".join(found) + f". Not installed, so left out: {', '.join(absent)}" * bool(absent)

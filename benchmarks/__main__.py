"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import importlib
import platform
from importlib import metadata

import jax

PARTS = ["first", "jobs", "cold", "speed", "posterior", "inputs", "starts", "forecasts", "online"]
PARTS += [
    "many",
    "research",
    "plans",
    "scaling",
    "parallel",
    "launches",
    "embedding",
    "counts",
    "release",
    "workarounds",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parts = parser.parse_args().parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")

jax.config.update("jax_enable_x64", True)
versions = [f"{name} {metadata.version(name)}" for name in ("jax", "tinygp", "celerite2", "smolgp")]
print(f"Python {platform.python_version()}, {', '.join(versions)}; {jax.devices()[0].device_kind}")
for part in parts:
    importlib.import_module(f"benchmarks.{part}").main()

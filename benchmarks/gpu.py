"""Compile for an A100 that is not there, and count what one call would ask of it.

It needs `jax[cuda13-local]` and a CUDA toolkit. Launches are counted in the optimised program.
Bytes are estimated from its shapes, and seconds are modelled from both: nothing is run.
"""

import functools
import math
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# From NVIDIA's data sheet for the 80 GB SXM card.
_BYTES_A_SECOND = 2.039e12
_FLOAT64_OPERATIONS_A_SECOND = 108 * 32 * 1.41e9
# Typical figures for a launch, and for the host to read a branch's condition.
_SECONDS_A_LAUNCH = 4e-6
_SECONDS_A_WAIT = 10e-6
_OPERATIONS = {"divide": 10, "sqrt": 10, "rsqrt": 10, "exponential": 25, "log": 25}
_OPERATIONS |= {"exponential-minus-one": 25, "log-plus-one": 25, "sine": 25, "cosine": 25}
_OPERATIONS |= dict.fromkeys(("add", "subtract", "multiply", "select", "compare", "negate"), 1)
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": int(_BYTES_A_SECOND),
    "device_memory_size": 80 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "cuda_compute_capability": "{major: 8}",
}
_DEVICE |= {f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")}
_DEVICE |= {f"thread_dim_limit_{x}": n for x, n in zip("xyz", (1024, 1024, 64), strict=True)}
_DEVICE |= {f"block_dim_limit_{x}": 2**31 - 1 if x == "x" else 2**16 - 1 for x in "xyz"}
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_BOOKKEEPING |= {"after-all", "add-dependency"}


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0
    """Conditions that the host reads: of branches, and of loops whose length is not known."""
    bytes_moved: float = 0
    modelled_seconds: float = 0
    temporary_bytes: int = 0
    compile_seconds: float = 0


class _Operation(NamedTuple):
    kind: str
    arrays: list[tuple[int, int]]
    """For each result, how many entries it has, and how many bytes each takes."""
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        return sum(entries * width for entries, width in self.arrays)

    def callee(self, role: str) -> str:
        return self.attributes.partition(f"{role}=%")[2].split(",")[0].strip()


_Body = dict[str, _Operation]


@functools.cache
def _device() -> Any:
    settings = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = 'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB" '
    target += f"runtime_version {{major: 13}} gpu_device_info {{{settings}}}"
    return topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=target
    ).devices[0]


def why_unavailable() -> str | None:
    """None if programs can be compiled for the A100 here."""
    try:
        cost_of(jax.numpy.sin, np.zeros(8, np.float32))
    except Exception as error:  # A missing plugin and a missing toolkit fail in many ways.
        return f"it needs jax[cuda13-local] and a CUDA toolkit: {str(error)[:200]}"
    return None


def _bodies(text: str) -> dict[str, _Body]:
    """The computations of a module by name. The last is the entry."""
    bodies = {}
    for name, lines in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        bodies[name] = {}
        for result, shape, kind, rest in re.findall(r"%(\S+) = (.+?) ([a-z-]+)\((.*)", lines):
            operands, _, attributes = rest.partition(")")
            arrays = [
                (math.prod(int(n) for n in sizes.split(",") if n), int(bits or 8) // 8)
                for bits, sizes in re.findall(r"(?:pred|[fsuc](\d+))\[([\d,]*)\]", shape)
            ]
            names = re.findall(r"%([^\s,]+)", operands)
            bodies[name][result] = _Operation(kind, arrays, names, attributes)
    return bodies


def _traffic_of_fusion(body: _Body) -> int:
    """A slice reads only its own part, and an update in place writes only its own."""

    def source(name: str) -> str:
        return source(body[name].operands[0]) if body[name].kind == "bitcast" else name

    read = {name: 0 for name, x in body.items() if x.kind == "parameter"}
    for operation in body.values():
        for place, name in enumerate(map(source, operation.operands)):
            if name not in read or operation.kind == "bitcast":
                continue
            if place == 0 and operation.kind in ("slice", "dynamic-slice", "gather"):
                read[name] += operation.size
            elif place or operation.kind != "dynamic-update-slice":
                read[name] += body[name].size
    last = source(list(body)[-1])
    results = body[last].operands if body[last].kind == "tuple" else [last]
    written = (body[source(name)] for name in results)
    written = (body[x.operands[1]] if x.kind == "dynamic-update-slice" else x for x in written)
    return sum(min(n, body[name].size) for name, n in read.items()) + sum(x.size for x in written)


def _totals(bodies: dict[str, _Body], name: str) -> np.ndarray:
    """The first four fields of `Cost`. A branch takes its cheaper side, as usual data do."""
    body = bodies[name]
    wait = np.array([0, 1, 0, _SECONDS_A_WAIT])
    total = np.zeros(4)
    for operation in body.values():
        kind = operation.kind
        if kind in _BOOKKEEPING or kind.endswith("-done"):
            continue
        if kind == "while":
            once = _totals(bodies, operation.callee("body"))
            known = re.search(r"known_trip_count\D*(\d+)", operation.attributes)
            unknown = once + wait + _totals(bodies, operation.callee("condition"))
            total += int(known[1]) * once if known else unknown
        elif kind == "conditional":
            names = re.findall(r"%([^\s,}]+)", operation.attributes)
            sides = [_totals(bodies, side) for side in names if side in bodies]
            total += wait + min(sides, key=lambda side: side[3])
        elif kind in ("call", "async-start"):
            total += _totals(bodies, operation.callee("to_apply") or operation.callee("calls"))
        else:
            fused = bodies.get(operation.callee("calls"), {})
            plain = operation.size + sum(body[x].size for x in operation.operands)
            moved = _traffic_of_fusion(fused) if fused else plain
            work = sum(_OPERATIONS.get(x.kind, 0) * x.arrays[0][0] for x in fused.values())
            limits = _SECONDS_A_LAUNCH, moved / _BYTES_A_SECOND, work / _FLOAT64_OPERATIONS_A_SECOND
            total += [1, 0, moved, max(limits)]
    return total


def compiled_for_gpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Only the arguments' shapes and types are used."""
    there = jax.sharding.SingleDeviceSharding(_device())
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    return jax.jit(function, keep_unused=True).lower(*like).compile()


def cost_of(function: Callable[..., Any], *arguments: Any) -> Cost:
    began = time.perf_counter()
    compiled = compiled_for_gpu(function, *arguments)
    seconds = time.perf_counter() - began
    bodies = _bodies(compiled.as_text())
    launches, waits, moved, modelled = _totals(bodies, list(bodies)[-1]).tolist()
    temporary = compiled.memory_analysis().temp_size_in_bytes
    return Cost(int(launches), int(waits), moved, modelled, temporary, seconds)

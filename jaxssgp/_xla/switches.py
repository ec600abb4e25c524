"""The workarounds by name. Naming some in JAXSSGP_WITHOUT, with commas, turns them off."""

import os

WORKAROUNDS = {
    "native_call": "XLA dispatches each small operation of a loop alone; jax 0.10 above all",
    "computed_once": "XLA copies a cheap formula into each of its users; jax 0.10 and 0.12",
    "polynomial_cos_sin": "XLA's cos and sin do not vectorise; jax 0.10 and 0.12",
    "odd_lengths": "arrays of a round length evict one another from the cache; any version",
    "late_platform_choice": "lax.platform_dependent traces every branch; any version",
    "packed_carry": "each array that a loop carries costs a GPU a launch a step; any version",
    "computed_apart": "a GPU compiles a formula again for each field of a stack; any version",
    "compile_in_pieces": "XLA compiles a small loop as one function, on one core; jax 0.12",
    "less_optimised": "a small program takes longer to optimise than to run; any version",
    "first_true": "XLA takes seconds to fold an argmax over constant data; jax 0.10",
    "read_every_operand": "a native call that ignores an operand aborts; jaxlib 0.10",
}

_OFF = frozenset(filter(None, os.environ.get("JAXSSGP_WITHOUT", "").split(",")))
if _OFF - WORKAROUNDS.keys():
    raise ValueError(f"JAXSSGP_WITHOUT names {sorted(_OFF)}, but there are {list(WORKAROUNDS)}.")


def is_on(name: str) -> bool:
    return name not in _OFF

"""Options of the compiler, for programs that the host calls. A nested `jit` can take none."""

from .switches import is_on

Options = dict[str, bool | int]


def _level(level: int) -> Options:
    return {"xla_backend_optimization_level": level} if is_on("less_optimised") else {}


UNOPTIMISED = _level(0)
"""For a program whose arithmetic is slight beside the plain filter's. It compiles in two thirds of
the time."""
LIGHTLY_OPTIMISED = _level(1)
"""For formulas that go entry by entry, or call a library, and so run no slower for it."""
INLINE_PRODUCTS = LIGHTLY_OPTIMISED | (
    {"xla_cpu_multi_thread_eigen": False} if is_on("native_call") else {}
)
"""Matrix products become loops, and not calls to a library that has threads."""
WIDEST_INLINE_PRODUCT = 24
"""From 28 states the library is quicker."""

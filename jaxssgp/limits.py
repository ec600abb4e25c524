"""The largest jobs that are taken. Each is refused at once, before any memory is set aside."""

LARGEST_COVARIANCE = 20_000
LARGEST_DENSE_DRAW = 5000
MOST_PROCESSES = 4
"""Of one likelihood, whose quadrature grows exponentially with them."""
DEEPEST_KERNEL = 64
HIGHEST_DERIVATIVE = 12
MOST_STEPS = 10**7
"""Of a forecast, or of a fit, whose history has an entry for each."""
MOST_PARTICLES = 10**7
MOST_COMPONENTS = 10**4
"""Of a forecaster."""
MOST_VISITS = 256
"""Distinct times of a shared curve, each of which is a state."""
MOST_PERIODS = 32
MOST_NUMBERS_DRAWN = 2**31
"""Draws times rows: 17 GB in float64."""


def check_at_most(name: str, value: int, limit: int, fix: str) -> None:
    if value > limit:
        raise ValueError(f"{name} is {value:,}, and the limit is {limit:,}. {fix}")


def check_particles(count: int) -> None:
    check_at_most("num_particles", count, MOST_PARTICLES, "A few thousand are usually enough.")


def check_draws(values: int) -> None:
    fix = "Draw fewer at a time, or at fewer times."
    check_at_most("The number of values drawn", values, MOST_NUMBERS_DRAWN, fix)

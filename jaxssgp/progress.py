"""A progress bar, driven from the host between compiled runs of steps."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .fields import is_traced

Carry = TypeVar("Carry")
_SECONDS_A_RUN = 0.2


def shows_bar(progress: bool | None) -> bool:
    """By default, in a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def run_with_progress(
    advance: Callable[[Carry, int], Carry],
    carry: Carry,
    total: int,
    *,
    progress: bool | None,
    label: str,
    status: Callable[[Carry], tuple[int, bool, str]],
) -> Carry:
    """Call advance(carry, until) up to `total` steps. `status` is (steps, finished, a remark)."""
    if is_traced(carry) or not shows_bar(progress):
        return advance(carry, total)
    # The text bar works in a notebook too, where the graphical one needs widgets.
    from tqdm import tqdm

    done, finished, length = 0, False, 1
    bar: Any
    with tqdm(total=total, desc=label, unit="step") as bar:
        while done < total and not finished:
            began = time.perf_counter()
            carry = jax.block_until_ready(advance(carry, min(done + length, total)))
            length *= 2 if time.perf_counter() - began < _SECONDS_A_RUN / 2 else 1
            done, finished, remark = status(carry)
            bar.set_postfix_str(remark, refresh=False)
            bar.update(done - bar.n)
        bar.total = done
    return carry

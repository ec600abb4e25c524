"""A progress bar, driven from the host between compiled runs of steps."""

import sys
import time
from collections.abc import Callable
from typing import Self, TypeVar

Carry = TypeVar("Carry")
_SECONDS_A_RUN = 0.2


def shows_bar(progress: bool | None) -> bool:
    """Whether to show a bar: by default, only in a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Bar:
    """A bar over `total` steps, which may be taken in several runs."""

    def __init__(self, total: int, label: str, *, shown: bool, unit: str = "step") -> None:
        self.total = total
        self.done = 0
        self.bar = None
        if shown:
            # The text bar works in a notebook too, where the graphical one needs widgets.
            from tqdm import tqdm

            self.bar = tqdm(total=total, desc=label, unit=unit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.total = self.bar.n
            self.bar.close()

    def add(self, count: int) -> None:
        if self.bar is not None:
            self.bar.update(count)

    def run(
        self,
        advance: Callable[[Carry, int], Carry],
        carry: Carry,
        status: Callable[[Carry], tuple[int, bool, str]],
        length: int = 1,
    ) -> Carry:
        """The carry after advance(carry, until) has been called to the end.

        `status` gives (steps, finished, a remark). The first run takes `length` steps. Runs stay
        short even with no bar, since Ctrl-C cannot stop a compiled one.
        """
        finished = False
        while self.done < self.total and not finished:
            began = time.perf_counter()
            carry = advance(carry, min(self.done + length, self.total))
            self.done, finished, remark = status(carry)
            if time.perf_counter() - began < _SECONDS_A_RUN / 2:
                length *= 2
            if self.bar is not None:
                self.bar.set_postfix_str(remark, refresh=False)
                self.bar.update(self.done - self.bar.n)
        return carry

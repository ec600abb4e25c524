"""What `explain` returns."""

import dataclasses
import textwrap

import jax

from .reading import Data


@dataclasses.dataclass(frozen=True)
class Explanation:
    """How a model would find the log likelihood of some data.

    Attributes:
        method: a word for the algorithm. The words may change between releases.
        state_dim: the number of entries in the state.
        reasons: sentences that say why it is this one, and what rules out each quicker one.
    """

    method: str
    state_dim: int
    reasons: tuple[str, ...]

    def __repr__(self) -> str:
        options = {"width": 100, "initial_indent": "  - ", "subsequent_indent": "    "}
        lines = (textwrap.fill(reason, **options) for reason in self.reasons)
        return "\n".join([f'Method "{self.method}", with {self.state_dim} states', *lines])


def explanation_of(data: Data) -> Explanation:
    """For the device that holds the data, or else the one that JAX would use."""
    device = data.device or jax.config.jax_default_device or jax.devices()[0]  # pyright: ignore
    plan = data.plans.on(cpu=getattr(device, "platform", device) == "cpu")
    reasons = plan.reasons
    if plan.fallback is not None:
        reasons += (f'If it would lose digits, "{plan.fallback.method}" runs in its place.',)
    return Explanation(plan.method, data.structure.state_dim, reasons)

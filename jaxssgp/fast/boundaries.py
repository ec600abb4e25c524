"""From a summary of each stretch of rows to its true first state and last message.

Each stretch is summarised from a nominal state, and the summaries are joined by doubling (Särkkä
and García-Fernández, 2021). Over a mesh, each device's summaries are joined with all the others'.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._linalg.trees import at, joined
from .._xla.hints import computed_apart
from . import summaries
from .packing import scan_both_ways
from .steps import Belief, Message
from .summaries import Summary
from .system import System
from .tiles import repartition


class Boundaries(NamedTuple):
    starts: Belief
    """The state before each stretch."""
    messages: Message | None
    """The message from after each."""


def nominal_of(system: System) -> Belief:
    return system.typical.scaled(system.nominal_share)


def boundaries_of(
    stretches: Summary, system: System, axis: str | None, *, blocks: bool, backward: bool
) -> Boundaries:
    """For this device's stretches. The messages are None unless the pass goes `backward`."""
    dynamics, nominal = system.dynamics, nominal_of(system)
    ends = at((Summary.empty(system.initial), Summary.empty(nominal)), None)
    # Joins take a state in scalars only if it is narrow.
    partition = dynamics.partition if system.is_narrow else ((dynamics.dim,),)
    stretches, (before, after) = (_repartitioned(x, partition) for x in (stretches, ends))
    tolerance = None if blocks else system.pivot_tolerance
    nominal = repartition(nominal, partition)
    # Blocks take the stationary covariance out of the state and put it back. For a term that
    # no noise drives, that leaves rounding error where the variance is 0.
    subtracted = system.typical if system.stationary_covariance is not None else nominal
    eps = float(jnp.finfo(dynamics.dtype).eps)
    rounding = repartition(subtracted, partition).covariance.diagonal() * jnp.asarray(
        16 * eps, dynamics.dtype
    )
    join = functools.partial(
        summaries.join, nominal=nominal, rounding=rounding, tolerance=tolerance
    )
    scan = functools.partial(scan_both_ways, join)
    if axis is not None:
        own, _ = scan(stretches, suffixes=False)
        devices = joined(before, lax.all_gather(at(own, -1), axis), after)
        prefixes, suffixes = scan(devices, suffixes=backward)
        index = lax.axis_index(axis)[None]
        before = at(prefixes, index)
        after = at(suffixes, index + 2) if backward else after
    prefixes, suffixes = scan(joined(before, stretches, after), suffixes=backward)
    starts = _repartitioned(at(prefixes.end, slice(-2)), dynamics.partition)
    if not backward:
        return Boundaries(starts, None)

    def last_message(later: Summary, end: Belief) -> Message:
        return summaries.refer(later.message, nominal, end, tolerance)

    messages = jax.vmap(last_message)(at(suffixes, slice(2, None)), at(prefixes.end, slice(1, -1)))
    return Boundaries(starts, _repartitioned(computed_apart(messages), dynamics.partition))


def _repartitioned(tree: PyTree, partition: PyTree) -> PyTree:
    return jax.vmap(functools.partial(repartition, partition=partition))(tree)

"""Particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import fields, limits, precision, tracers
from ..compiling import Use, compiled
from ..likelihoods import rowwise
from ..models.latent import LatentGaussianProcess
from ..models.structure import uses_of
from ..printing import as_call
from ..progress import Bar, shows_bar
from ..series import Table, padding
from ..solvers.dispatch import Plan
from ..warning import warn
from .proposal import FilterSetup, filter_setup, read_series
from .sweep import GUIDED_THRESHOLD, sweep

_LEAST_ACCEPTANCE = 0.02
_SAMPLES_TO_JUDGE_ACCEPTANCE = 100


class Draws(eqx.Module):
    """What `particles.pimh` returns.

    Attributes:
        samples: paths of the process, shape (num_samples, n).
        acceptance_rate: the share of proposals accepted after the warm-up, a scalar.
    """

    samples: Float[Array, "num_samples n"]
    acceptance_rate: Float[Array, ""]

    def __repr__(self) -> str:
        return as_call(self)


class _Chain(NamedTuple):
    key: PRNGKeyArray
    path: Float[Array, " n"]
    log_evidence: Float[Array, ""]
    samples: Float[Array, "num_samples n"]
    accepted: Int[Array, ""]
    steps: Int[Array, ""]


@precision.follows("y")
def pimh(
    key: PRNGKeyArray,
    model: LatentGaussianProcess,
    t: Any,
    y: Any,
    *,
    inputs: Any = None,
    num_particles: int = 200,
    num_warmup: int = 250,
    num_samples: int = 750,
    guided: bool = True,
    progress: bool | None = None,
) -> Draws:
    """Draw whole paths of the process from its true posterior.

    Each step proposes one path from a fresh particle filter, and accepts it by the ratio of the
    two estimates of the evidence.

    Args:
        key: a JAX random key.
        model: the latent Gaussian process.
        t: the times, shape (n,).
        y: the values, shape (n,); NaN where missing.
        inputs: the columns that the model reads, by name, each of shape (n,).
        num_particles: how many particles the filter has.
        num_warmup: how many steps to discard first.
        num_samples: how many paths to keep.
        guided: whether to propose from the Laplace approximation, rather than the prior.
        progress: whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The paths, of shape (num_samples, n), and the acceptance rate.
    """
    fields.check_count("num_particles", num_particles, 1)
    limits.check_particles(num_particles)
    fields.check_count("num_warmup", num_warmup, 0)
    fields.check_count("num_samples", num_samples, 1)
    data, plan = read_series(model, t, y, inputs)
    limits.check_draws(num_samples * data.length)
    setup, chain = _begin(data.model, data.table, plan, key, kept=num_samples, guided=bool(guided))
    # The first step is always accepted, so it cannot be a sample's.
    warmup = max(num_warmup, 1)
    threshold = GUIDED_THRESHOLD if guided else 1.0

    def advance(now: _Chain, until: int) -> _Chain:
        return _advance(setup, now, until, warmup, threshold, count=num_particles)

    def status(now: _Chain) -> tuple[int, bool, str]:
        return int(now.steps), False, f"{now.accepted} accepted"

    if tracers.is_traced(chain):
        chain = advance(chain, warmup + num_samples)
    else:
        with Bar(warmup + num_samples, "pimh", shown=shows_bar(progress)) as bar:
            chain = bar.run(advance, chain, status)
    draws = padding.trimmed(_finish(setup, chain), data.length, (-1,))
    if (
        not tracers.is_traced(draws)
        and num_samples >= _SAMPLES_TO_JUDGE_ACCEPTANCE
        and np.asarray(draws.acceptance_rate) < _LEAST_ACCEPTANCE
    ):
        warn(
            f"PIMH accepted under {_LEAST_ACCEPTANCE:.0%} of its proposals, so the draws are "
            "nearly all one path: the particle filter has collapsed. Use guided=True or more "
            "particles."
        )
    return draws


@compiled(uses_of)
def _begin(
    model: LatentGaussianProcess,
    table: Table,
    plan: Plan,
    key: PRNGKeyArray,
    *,
    kept: int,
    guided: bool,
) -> tuple[FilterSetup, _Chain]:
    setup = filter_setup(model, table, plan, guided=guided)
    zero = jnp.zeros((), jnp.int32)
    path = jnp.full_like(setup.table.y, jnp.nan)
    log_evidence = jnp.full((), -jnp.inf, path.dtype)
    samples = jnp.zeros((kept, len(path)), path.dtype)
    return setup, _Chain(key, path, log_evidence, samples, accepted=zero, steps=zero)


def _uses(setup: FilterSetup, *_: object) -> Iterator[Use]:
    return rowwise.uses_of(setup.observed.likelihood.shared)


@compiled(_uses)
def _advance(
    setup: FilterSetup, chain: _Chain, until: int, warmup: int, threshold: float, *, count: int
) -> _Chain:
    unpadded = jnp.ones_like(setup.known) if setup.table.unpadded is None else setup.table.unpadded

    def trace_back(particle: Array, row: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
        (process, parents), unpadded = row
        return jnp.where(unpadded, parents[particle], particle), process[particle]

    def step(chain: _Chain) -> _Chain:
        step_key = jax.random.fold_in(chain.key, chain.steps)
        sweep_key, choice_key, accept_key = jax.random.split(step_key, 3)
        log_evidence, weights, history = sweep(
            sweep_key, setup, count, threshold, lambda cloud: (cloud.process, cloud.parents)
        )
        last = jax.random.categorical(choice_key, jnp.log(weights)).astype(jnp.int32)
        _, proposed = lax.scan(trace_back, last, (history, unpadded), reverse=True)
        uniform = jax.random.uniform(accept_key, dtype=log_evidence.dtype)
        accept = jnp.log(uniform) < log_evidence - chain.log_evidence
        path = jnp.where(accept, proposed, chain.path)
        return _Chain(
            chain.key,
            path,
            jnp.where(accept, log_evidence, chain.log_evidence),
            chain.samples.at[jnp.maximum(chain.steps - warmup, 0)].set(path),
            chain.accepted + (accept & (chain.steps >= warmup)),
            chain.steps + 1,
        )

    return lax.while_loop(lambda chain: chain.steps < until, step, chain)


@compiled(lambda *_: ())
def _finish(setup: FilterSetup, chain: _Chain) -> Draws:
    samples = setup.table.restore(jnp.where(setup.known[:, None], chain.samples.T, jnp.nan)).T
    acceptance_rate = chain.accepted.astype(samples.dtype) / len(samples)
    return tracers.nan_unless(Draws(samples, acceptance_rate), setup.valid)

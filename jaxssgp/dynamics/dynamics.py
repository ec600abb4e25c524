"""A whole state-space model, assembled from stacks of subsystems.

The state is in the order of the kernel's `sde()`, but each subsystem has a well-scaled basis of
its own. Those are the private coordinates, and `basis` leads back to the textbook's.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._linalg.products import matmul
from .._linalg.solve import semidefinite_root
from .._linalg.trees import at, namespace, zero_padded
from .._xla.options import LIGHTLY_OPTIMISED
from ..compiling import Use, compiled
from ..kalman.drivers import host_chunk_length
from ..kalman.series import Open, Squares
from ..kalman.steps import PerRow, Square, Vector
from .stacks import Stack, merged
from .subsystems import Small, Subsystem, as_array, uses_in
from .windows import WindowSubsystem

Blocks = Float[Array, "*n count size size"]
"""A matrix for each subsystem of a stack."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """A block-diagonal model. It is the `Transitions` of a `kalman.series.Series`."""

    stacks: tuple[Stack, ...]
    stationary: bool = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return sum(len(stack) * len(stack.places[0]) for stack in self.stacks)

    @property
    def dtype(self) -> np.dtype:
        return self.stacks[0].subsystems.dtype

    def with_slots(self, slots: int) -> "Dynamics":
        """For the state (x, z₁, …), where zⱼ is the integral of x over the window in slot j."""
        stacks = (WindowSubsystem.stack_of(x, slots, self.dim) for x in merged(self.stacks))
        return Dynamics(tuple(stacks), self.stationary)

    def __call__(self, dt: PerRow, open: Open = None) -> tuple[Squares, Squares]:
        """A and Q for each step, during which the slots with a 1 in `open` integrate."""
        stacks, blocks = self._transition_blocks(dt, open)
        A, Q = (_assembled(stacks, each) for each in zip(*blocks, strict=True))
        return A, Q

    def step(self, dt: Float[Array, ""]) -> tuple[Square, Square]:
        """A and Q for one step."""
        A, Q = self._matrices(lambda subsystem: subsystem.transition(dt))
        return A, Q

    def noise_roots(self, dt: PerRow, open: Open) -> Squares:
        """Square roots of Q."""
        stacks, blocks = self._transition_blocks(dt, open)
        return _assembled(stacks, [semidefinite_root(Q) for _, Q in blocks])

    def pull_back(
        self, dt: PerRow, open: Open, dA: Squares, dQ: Squares
    ) -> tuple["Dynamics", Array]:
        """The gradient in itself and in the steps, from that in A and Q."""
        if namespace(dt) is jnp:
            return jax.vjp(lambda dynamics, dt: dynamics(dt, open), self, dt)[1]((dA, dQ))
        found = []
        for stack in self.stacks:
            places = np.array(stack.places)
            blocks = (x[:, places[:, :, None], places[:, None]].astype(dt.dtype) for x in (dA, dQ))
            rows = zero_padded((dt, open, *blocks), host_chunk_length(self.dim))
            found.append(_pulled_back(stack.subsystems, *rows, count=len(stack)))
        in_subsystems, in_dt = zip(*jax.tree.map(np.asarray, found), strict=True)
        stacks = tuple(map(Stack, in_subsystems, (stack.places for stack in self.stacks)))
        return Dynamics(stacks, self.stationary), sum(in_dt)[: len(dt)]  # pyright: ignore

    def _transition_blocks(self, dt: PerRow, open: Open) -> tuple[PyTree, list[tuple[Blocks, ...]]]:
        """Some stacks that make up the whole, and the A and Q of each.

        On the host each stack has its own program, which all models with such a term share.
        """
        if namespace(dt) is jnp:
            stacks = merged(self.stacks)
            return stacks, [_transitions(x.subsystems, dt, open, count=len(x)) for x in stacks]
        rows = zero_padded((dt, open), host_chunk_length(self.dim))
        found = [_compiled_transitions(x.subsystems, *rows, count=len(x)) for x in self.stacks]
        return self.stacks, at(jax.tree.map(np.asarray, found), slice(len(dt)))

    def _matrices(self, formula: Callable[[Subsystem], tuple[Small, ...]]) -> list[Square]:
        def as_arrays(subsystem: Subsystem) -> tuple[Array, ...]:
            return tuple(as_array(x, self.dtype) for x in formula(subsystem))

        stacks = merged(self.stacks)
        blocks = [stack.map(as_arrays) for stack in stacks]
        return [_assembled(stacks, each) for each in zip(*blocks, strict=True)]

    def initial(self) -> Square:
        """The covariance at the start."""
        return self._matrices(lambda subsystem: (subsystem.initial(),))[0]

    def observation(self) -> Vector:
        """The kernel's own H."""
        stacks = merged(self.stacks)
        rows = [x.map(lambda each: as_array(each.observation(), self.dtype)) for x in stacks]
        places = np.concatenate([np.ravel(stack.places) for stack in stacks])
        return jnp.concatenate([row.reshape(-1) for row in rows])[np.argsort(places)]

    def basis(self) -> tuple[Square, Square]:
        """T and T⁻¹, where T takes the private coordinates to the textbook's."""
        T, inverse = self._matrices(lambda subsystem: subsystem.basis())
        return T, inverse

    def to_textbook(self, mean: Vector, covariance: Square) -> tuple[Vector, Square]:
        return _transformed(self.basis()[0], mean, covariance)

    def from_textbook(self, mean: Vector, covariance: Square) -> tuple[Vector, Square]:
        return _transformed(self.basis()[1], mean, covariance)


def _transformed(T: Square, mean: Vector, covariance: Square) -> tuple[Vector, Square]:
    covariance = matmul(matmul(T, covariance), T.T)
    return matmul(T, mean), 0.5 * (covariance + covariance.T)


def _assembled(stacks: PyTree, blocks: PyTree) -> Float[Array, "*n d d"]:
    """The matrices that have each stack's blocks at its places, and 0 elsewhere."""
    xp = namespace(blocks)
    leading = blocks[0].shape[:-3]
    entries = [x.reshape(*leading, np.prod(x.shape[-3:])) for x in blocks]
    entries = xp.concatenate([*entries, xp.zeros((*leading, 1), blocks[0].dtype)], axis=-1)
    return xp.take(entries, _sources(tuple(x.places for x in stacks)), axis=-1, mode="clip")


@functools.lru_cache(maxsize=256)
def _sources(places: tuple[PyTree, ...]) -> np.ndarray:
    """For each entry of the matrix, its index among those of all the blocks, and then one zero."""
    each = [np.array(x) for x in places]
    size = sum(x.size for x in each)
    flat = np.concatenate([(x[:, :, None] * size + x[:, None]).ravel() for x in each])
    sources = np.full(size * size, len(flat), np.int32)
    sources[flat] = np.arange(len(flat))
    return sources.reshape(size, size)


def _transitions(
    subsystems: Subsystem, dt: PerRow, open: Open, *, count: int
) -> tuple[Blocks, ...]:
    def one_step(dt: Array, open: Array | None) -> tuple[Blocks, ...]:
        def of_subsystem(subsystem: Subsystem) -> tuple[Array, ...]:
            pair = subsystem.transition(dt) if open is None else subsystem.transition(dt, open)  # pyright: ignore
            return tuple(as_array(matrix, dt.dtype) for matrix in pair)

        return Stack(subsystems, ((),) * count).map(of_subsystem)

    return jax.vmap(one_step)(dt, open)


def _uses(subsystems: Subsystem, *_: object) -> Iterator[Use]:
    return uses_in(subsystems)


_compiled_transitions = compiled(_uses, LIGHTLY_OPTIMISED)(_transitions)


@compiled(_uses, LIGHTLY_OPTIMISED)
def _pulled_back(
    subsystems: Subsystem, dt: PerRow, open: Open, dA: Blocks, dQ: Blocks, *, count: int
) -> tuple[Subsystem, PerRow]:
    transitions = functools.partial(_transitions, open=open, count=count)
    return jax.vjp(transitions, subsystems, dt)[1]((dA, dQ))

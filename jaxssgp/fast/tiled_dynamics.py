"""`Dynamics` in tiles. Subsystems of one size form a group, whose entries are interleaved."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._linalg.trees import picked
from .._xla.hints import computed_once
from ..dynamics.dynamics import Dynamics
from ..dynamics.stacks import Stack, by_size, interleaved
from ..dynamics.subsystems import LARGEST_UNROLLED, Scalar, Small, Subsystem, as_array, as_entries
from ..dynamics.windows import Open, WindowSubsystem
from . import steps
from .block_diagonal import BlockDiagonal, Packed, Unrolled
from .steps import Belief
from .tiles import Partition, Vector


class Trend(NamedTuple):
    """Entries of the state; which derivative each is; and the entry that it is a derivative of."""

    entries: Int[np.ndarray, " r"]
    degrees: Int[np.ndarray, " r"]
    heads: Int[np.ndarray, " r"]


class TiledDynamics(eqx.Module):
    """Stacks of subsystems, grouped by subsystem size."""

    groups: tuple[tuple[Stack, ...], ...]
    stationary: bool = eqx.field(static=True)
    one_tile: bool = eqx.field(static=True, default=False)
    slots: int = eqx.field(static=True, default=0)
    """How many integrals of the state follow it, for averages over windows."""

    @staticmethod
    def of(dynamics: Dynamics) -> "TiledDynamics":
        return TiledDynamics(by_size(dynamics.stacks), dynamics.stationary)

    def in_one_tile(self) -> "TiledDynamics":
        """With plain dense matrices: O(d³) a step, but a far shorter program to compile."""
        return TiledDynamics(self.groups, self.stationary, True, self.slots)

    def with_slots(self, slots: int) -> "TiledDynamics":
        """For the state (x, z₁, …), where zⱼ is the integral of x over the window in slot j."""

        extended = functools.partial(WindowSubsystem.stack_of, slots=slots, dim=self.dim)
        groups = tuple(tuple(map(extended, group)) for group in self.groups)
        return TiledDynamics(groups, self.stationary, slots=slots)

    def slot_entries(self) -> tuple[Int[np.ndarray, " d"], Int[np.ndarray, " d"]]:
        """For each entry of (x, z₁, …): which of those it is in, and which of x it follows."""
        copies = []
        entries = []
        offset = 0
        for size, count in self.shapes:
            plain = size * count // (self.slots + 1)
            copy, entry = np.divmod(np.arange(size * count), plain)
            copies = [*copies, copy]
            entries = [*entries, entry + offset]
            offset = offset + plain
        return np.concatenate(copies), np.concatenate(entries)

    def by_stack(self, H: Float[Array, "n d"] | None) -> list[list[Array | None]]:
        """For each stack of each group, its part of H, of shape (subsystems, size, n)."""
        if H is None:
            return [[None] * len(group) for group in self.groups]
        in_groups = lax.split(H.T, [size * count for size, count in self.shapes])
        return [
            list(lax.split(rows.reshape(*shape, -1).swapaxes(0, 1), list(map(len, group))))
            for group, shape, rows in zip(self.groups, self.shapes, in_groups, strict=True)
        ]

    def trend(self) -> Trend:
        """The polynomial subsystems' entries; none if the whole is stationary."""
        found = []
        offset = 0
        for group, (size, count) in zip(self.groups, self.shapes, strict=True):
            flags = [stack.subsystems.is_polynomial for stack in group for _ in range(len(stack))]
            heads = [] if self.stationary else offset + np.flatnonzero(flags)
            found += [(head + j * count, j, head) for head in heads for j in range(size)]
            offset += size * count
        return Trend(*np.array(found, int).reshape(-1, 3).T)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The size and the number of the subsystems in each group."""
        return [(group[0].subsystems.size, sum(map(len, group))) for group in self.groups]

    @property
    def dim(self) -> int:
        return sum(size * count for size, count in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return self.groups[0][0].subsystems.dtype

    @property
    def unrolled(self) -> bool:
        return not self.one_tile and sum(size for size, _ in self.shapes) <= LARGEST_UNROLLED

    @property
    def has_fixed_observation(self) -> bool:
        return all(
            stack.subsystems.has_fixed_observation for group in self.groups for stack in group
        )

    @property
    def partition(self) -> Partition:
        if self.one_tile:
            return ((self.dim,),)
        if not self.unrolled:
            return tuple((size * count,) for size, count in self.shapes)
        return tuple((count,) * (count > 1) for size, count in self.shapes for _ in range(size))

    @property
    def all_scalars(self) -> bool:
        """Whether every entry of the state is a tile of its own."""
        return not any(self.partition)

    def transition(self, dt: Scalar, open: Open = None) -> tuple[BlockDiagonal, BlockDiagonal]:
        """A and Q over one step, during which the slots with a 1 in `open` integrate."""
        A, Q = self._evaluate(lambda subsystem: _transition(subsystem, dt, open))
        return self._assemble(A), self._assemble(Q, upper_only=True)

    def predict(self, state: Belief, dt: Scalar, open: Open = None) -> Belief:
        """The belief after one step, whose transition is built on the spot."""
        pair = self.transition(dt, open)
        return steps.predict(state, *(pair if self.all_scalars else computed_once(pair)))

    def observation(self) -> Vector:
        """The kernel's own H, with its structural zeros."""
        (rows,) = self._evaluate(lambda subsystem: (subsystem.observation(),))
        if self.unrolled:
            return Vector(tuple(entry for group in rows for entry in group[0]))
        parts = tuple(group.reshape(-1) for group in rows)
        return Vector((jnp.concatenate(parts),) if self.one_tile else parts)

    def zeros(self) -> Vector:
        return Vector(tuple(jnp.zeros(shape, self.dtype) for shape in self.partition))

    def initial(self) -> Belief:
        """The prior at the start."""
        (P,) = self._evaluate(lambda subsystem: (subsystem.initial(),))
        mean = self.zeros()
        zero = mean.outer(mean, symmetric=True)
        return Belief(mean, self._assemble(P, upper_only=True).added_to(zero))

    def observation_from_textbook(self, H: Float[Array, " d"]) -> Vector:
        """HT, at the cost of T's subsystems."""
        places = Vector.split(interleaved(self.groups), self.partition)  # pyright: ignore[reportArgumentType]
        T = self._assemble(self._evaluate(lambda subsystem: subsystem.basis())[0])
        return T.T.apply(Vector(tuple(picked(H, place) for place in places.parts)))

    def in_tiles(self, m: Float[Array, " d"], P: Float[Array, "d d"]) -> Belief:
        """From the order of `Dynamics`."""
        order = interleaved(self.groups)
        return Belief.split(m[order], P[order][:, order], self.partition)

    def from_tiles(self, belief: Belief) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The inverse of `in_tiles`."""
        order = np.argsort(interleaved(self.groups))
        m, P = belief.dense()
        return m[order], P[order][:, order]

    def _evaluate(
        self, formula: Callable[[Subsystem], tuple[Small, ...]]
    ) -> list[tuple[Small, ...]]:
        """Each of a formula's matrices, for each group, with the subsystems along the last axis."""
        dtype = self.dtype
        unrolled = self.unrolled

        def in_layout(subsystem: Subsystem) -> tuple[Small, ...]:
            return tuple(
                (as_entries if unrolled else as_array)(x, dtype) for x in formula(subsystem)
            )

        def for_group(group: tuple[Stack, ...]) -> tuple[Small, ...]:
            counts = [len(stack) for stack in group]
            if unrolled and counts == [1]:
                return in_layout(jax.tree.map(lambda leaf: leaf[0], group[0].subsystems))

            def concatenate(*pieces: Array | None) -> Array | None:
                if all(piece is None for piece in pieces):
                    return None
                pairs = zip(pieces, counts, strict=True)
                filled = [jnp.zeros(n, dtype) if piece is None else piece for piece, n in pairs]
                return jnp.concatenate(filled, axis=-1)

            stacks = [stack.map(in_layout, out_axes=-1) for stack in group]
            return jax.tree.map(concatenate, *stacks, is_leaf=lambda node: node is None)

        return list(zip(*map(for_group, self.groups), strict=True))

    def _assemble(self, groups: tuple[Small, ...], *, upper_only: bool = False) -> BlockDiagonal:
        if not self.unrolled:
            return Packed(groups).as_one_block() if self.one_tile else Packed(groups)
        parts = sum(map(len, groups))
        rows = []
        for group in groups:
            offset = len(rows)
            for i, row in enumerate(group):
                skipped = i if upper_only else 0
                after = parts - offset - len(row)
                rows.append((*[None] * (offset + skipped), *row[skipped:], *[None] * after))
        return Unrolled(tuple(rows))


def _transition(subsystem: Subsystem, dt: Scalar, open: Open) -> tuple[Small, Small]:
    return (
        subsystem.transition(dt, open)
        if isinstance(subsystem, WindowSubsystem)
        else subsystem.transition(dt)
    )

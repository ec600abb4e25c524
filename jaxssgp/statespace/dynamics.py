"""A whole state-space model, assembled from subsystems: all that a solver sees of a kernel."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._linalg.block_diagonal import BlockDiagonal, Packed, Unrolled
from .._linalg.solve import semidefinite_root
from .._linalg.tiles import Matrix, Partition, Vector, matmul
from .._linalg.trees import picked
from .._xla.hints import computed_once
from . import steps
from .stacks import Stack, merged
from .steps import Belief
from .subsystems import LARGEST_UNROLLED, Scalar, Small, Subsystem, as_array, as_entries
from .windows import Open, WindowSubsystem


class Trend(NamedTuple):
    """Entries of the state; which derivative each is; and the entry that it is a derivative of."""

    entries: Int[np.ndarray, " r"]
    degrees: Int[np.ndarray, " r"]
    heads: Int[np.ndarray, " r"]


class Dynamics(eqx.Module):
    """Stacks of subsystems, grouped by subsystem size."""

    groups: tuple[tuple[Stack, ...], ...]
    stationary: bool = eqx.field(static=True)
    one_tile: bool = eqx.field(static=True, default=False)
    slots: int = eqx.field(static=True, default=0)
    """How many integrals of the state follow it, for averages over windows."""

    @staticmethod
    def of(stacks: list[Stack], *, stationary: bool) -> "Dynamics":
        groups: dict[int, list[Stack]] = {}
        for stack in merged(stacks):
            groups.setdefault(stack.subsystems.size, []).append(stack)
        return Dynamics(tuple(map(tuple, groups.values())), stationary)

    def in_one_tile(self) -> "Dynamics":
        """With plain dense matrices: O(d³) a step, but a far shorter program to compile."""
        return Dynamics(self.groups, self.stationary, True, self.slots)

    def with_slots(self, slots: int) -> "Dynamics":
        """For the state (x, z₁, …), where zⱼ is the integral of x over the window in slot j."""

        def extended(stack: Stack) -> Stack:
            copies = self.dim * np.arange(slots + 1)[:, None]
            places = (np.array(stack.places)[:, None, :] + copies).reshape(len(stack), -1)
            return Stack.at(
                stack.map(lambda subsystem: WindowSubsystem.of(subsystem, slots)), places
            )

        groups = tuple(tuple(map(extended, group)) for group in self.groups)
        return Dynamics(groups, self.stationary, slots=slots)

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

    def noise_root(self, dt: Scalar, open: Open = None) -> BlockDiagonal:
        """A square root of Q."""

        def root(subsystem: Subsystem) -> tuple[Small]:
            return (semidefinite_root(as_array(_transition(subsystem, dt, open)[1], self.dtype)),)

        return self._assemble(*self._evaluate(root))

    def written_out(self, matrix: BlockDiagonal) -> Float[Array, "d d"]:
        identity = Matrix.identity(self.partition, self.dtype)
        return matrix.left(identity).dense()

    def basis(self) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """T and T⁻¹, where T takes the private coordinates to the textbook's."""
        T, inverse = (
            self.written_out(self._assemble(groups))
            for groups in self._evaluate(lambda subsystem: subsystem.basis())
        )
        order = np.argsort(self._places())
        return T[order], inverse[:, order]

    def _places(self) -> Int[np.ndarray, " d"]:
        """Where each private entry stands in the textbook's state."""
        places = [np.concatenate([stack.places for stack in group]).T for group in self.groups]
        return np.concatenate([place.reshape(-1) for place in places])

    def observation_from_textbook(self, H: Float[Array, " d"]) -> Vector:
        """HT, at the cost of T's subsystems."""
        places = Vector.split(self._places(), self.partition)  # pyright: ignore[reportArgumentType]
        T = self._assemble(self._evaluate(lambda subsystem: subsystem.basis())[0])
        return T.T.apply(Vector(tuple(picked(H, place) for place in places.parts)))

    def to_textbook(self, state: Belief) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and the covariance of x, without any slots."""
        size = self.dim // (self.slots + 1)
        mean, covariance = _transformed(self.basis()[0][:size], *state.dense())
        return mean, jnp.where(jnp.eye(size, dtype=bool) & (covariance < 0), 0, covariance)

    def from_textbook(self, mean: Float[Array, " d"], covariance: Float[Array, "d d"]) -> Belief:
        return Belief.split(*_transformed(self.basis()[1], mean, covariance), self.partition)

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


def _transformed(T: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    covariance = matmul(matmul(T, covariance), T.T)
    return matmul(T, mean), 0.5 * (covariance + covariance.T)

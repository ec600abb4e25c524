"""A whole state-space model, assembled from blocks: all that a solver sees of a kernel."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .block_diagonal import BlockDiagonal, Packed, Unrolled
from .blocks import LARGEST_UNROLLED, Block, Scalar, Small, Stack, as_array, as_entries, merged
from .special import semidefinite_root, settled
from .steps import Gaussian
from .tiles import Cut, Matrix, Vector, matmul


class Dynamics(eqx.Module):
    """Stacks of blocks, grouped by block size."""

    groups: tuple[tuple[Stack, ...], ...]
    stationary: bool = eqx.field(static=True)
    one_tile: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(stacks: list[Stack], *, stationary: bool) -> "Dynamics":
        groups: dict[int, list[Stack]] = {}
        for stack in merged(stacks):
            groups.setdefault(stack.blocks.size, []).append(stack)
        return Dynamics(tuple(map(tuple, groups.values())), stationary)

    def in_one_tile(self) -> "Dynamics":
        """With plain dense matrices: O(d³) a step, but a far shorter program to compile."""
        return Dynamics(self.groups, self.stationary, one_tile=True)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The size and the number of the blocks in each group."""
        return [(group[0].blocks.size, sum(map(len, group))) for group in self.groups]

    @property
    def dim(self) -> int:
        return sum(size * count for size, count in self.shapes)

    @property
    def dtype(self) -> Any:
        return self.groups[0][0].blocks.dtype

    @property
    def unrolled(self) -> bool:
        return not self.one_tile and sum(size for size, _ in self.shapes) <= LARGEST_UNROLLED

    @property
    def has_fixed_observation(self) -> bool:
        return all(stack.blocks.has_fixed_observation for group in self.groups for stack in group)

    @property
    def cut(self) -> Cut:
        if self.one_tile:
            return ((self.dim,),)
        if not self.unrolled:
            return tuple((size * count,) for size, count in self.shapes)
        return tuple((count,) * (count > 1) for size, count in self.shapes for _ in range(size))

    def transition(self, dt: Scalar) -> tuple[BlockDiagonal, BlockDiagonal]:
        """A and Q over one step, for use on the spot."""
        pair = self.formulas(dt)
        return pair if all(shape == () for shape in self.cut) else settled(pair)

    def formulas(self, dt: Scalar) -> tuple[BlockDiagonal, BlockDiagonal]:
        """The same, to be stored: XLA would otherwise copy them into each entry of a product."""
        A, Q = self._evaluate(lambda block: block.transition(dt))
        return self._assemble(A), self._assemble(Q, upper_only=True)

    def observation(self) -> Vector:
        """H."""
        (rows,) = self._evaluate(lambda block: (block.observation(),))
        if self.unrolled:
            return Vector(tuple(entry for group in rows for entry in group[0]))
        parts = tuple(group.reshape(-1) for group in rows)
        return Vector((jnp.concatenate(parts),) if self.one_tile else parts)

    def dense_observation(self) -> Float[Array, " d"]:
        return Matrix.identity(self.cut, self.dtype).apply(self.observation()).dense()

    def initial(self) -> Gaussian:
        """The prior at the start."""
        (P,) = self._evaluate(lambda block: (block.initial(),))
        mean = Vector(tuple(jnp.zeros(shape, self.dtype) for shape in self.cut))
        zero = mean.outer(mean, symmetric=True)
        return Gaussian(mean, self._assemble(P, upper_only=True).added_to(zero))

    def noise_root(self, dt: Scalar) -> BlockDiagonal:
        """A square root of Q."""

        def root(block: Block) -> tuple[Small]:
            return (semidefinite_root(as_array(block.transition(dt)[1], self.dtype)),)

        return self._assemble(*self._evaluate(root))

    def written_out(self, matrix: BlockDiagonal) -> Float[Array, "d d"]:
        identity = Matrix.identity(self.cut, self.dtype)
        return matrix.left(identity).dense()

    def basis(self) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """T and T⁻¹, where T takes the private coordinates to the textbook's."""
        T, inverse = (
            self.written_out(self._assemble(groups))
            for groups in self._evaluate(lambda block: block.basis())
        )
        places = [np.concatenate([stack.places for stack in group]).T for group in self.groups]
        order = np.argsort(np.concatenate([place.reshape(-1) for place in places]))
        return T[order], inverse[:, order]

    def to_textbook(self, state: Gaussian) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        mean, covariance = _transformed(self.basis()[0], *state.dense())
        return mean, jnp.where(jnp.eye(self.dim, dtype=bool) & (covariance < 0), 0, covariance)

    def from_textbook(self, mean: Float[Array, " d"], covariance: Float[Array, "d d"]) -> Gaussian:
        return Gaussian.split(*_transformed(self.basis()[1], mean, covariance), self.cut)

    def _evaluate(self, formula: Callable[[Block], tuple[Small, ...]]) -> list[tuple[Small, ...]]:
        """Each of a formula's matrices, for each group, with the blocks along the last axis."""
        dtype, unrolled = self.dtype, self.unrolled

        def in_layout(block: Block) -> tuple[Small, ...]:
            return tuple((as_entries if unrolled else as_array)(x, dtype) for x in formula(block))

        def for_group(group: tuple[Stack, ...]) -> tuple[Small, ...]:
            counts = [len(stack) for stack in group]
            if unrolled and counts == [1]:
                return in_layout(jax.tree.map(lambda leaf: leaf[0], group[0].blocks))

            def concatenate(*pieces: Array | None) -> Array | None:
                if all(piece is None for piece in pieces):
                    return None
                pairs = zip(pieces, counts, strict=True)
                filled = [jnp.zeros(n, dtype) if piece is None else piece for piece, n in pairs]
                return jnp.concatenate(filled, axis=-1)

            stacks = [jax.vmap(in_layout, out_axes=-1)(stack.blocks) for stack in group]
            return jax.tree.map(concatenate, *stacks, is_leaf=lambda node: node is None)

        return list(zip(*map(for_group, self.groups), strict=True))

    def _assemble(self, groups: tuple[Small, ...], *, upper_only: bool = False) -> BlockDiagonal:
        if not self.unrolled:
            return Packed(groups).as_one_block() if self.one_tile else Packed(groups)
        parts, rows = sum(map(len, groups)), []
        for group in groups:
            offset = len(rows)
            for i, row in enumerate(group):
                skipped = i if upper_only else 0
                after = parts - offset - len(row)
                rows.append((*[None] * (offset + skipped), *row[skipped:], *[None] * after))
        return Unrolled(tuple(rows))


def _transformed(T: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    covariance = matmul(matmul(T, covariance), T.T)
    return matmul(T, mean), 0.5 * (covariance + covariance.T)

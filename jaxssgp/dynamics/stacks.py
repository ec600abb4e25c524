"""Stacks: many subsystems of one kind, which share each operation of the program."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .subsystems import ProductSubsystem, Scalar, ScaledSubsystem, Subsystem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """Every leaf has a leading axis over the subsystems; of length 1 if all share its value."""

    subsystems: Subsystem
    places: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    """For each subsystem, where its entries stand in the textbook's state."""

    @staticmethod
    def at(subsystems: Subsystem, places: Int[np.ndarray, "count size"]) -> "Stack":
        return Stack(subsystems, tuple(map(tuple, places.tolist())))

    @staticmethod
    def in_a_row(subsystems: Subsystem) -> "Stack":
        count = len(jax.tree.leaves(subsystems)[0])
        return Stack.at(subsystems, np.arange(count * subsystems.size).reshape(count, -1))

    @staticmethod
    def single(subsystem: Subsystem) -> "Stack":
        return Stack.in_a_row(jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), subsystem))

    def __len__(self) -> int:
        return len(self.places)

    def map(self, function: Callable[..., PyTree], *each: PyTree, out_axes: PyTree = 0) -> PyTree:
        """function(subsystem, *its own of `each`) for them all. What they share is done once."""
        leaves, structure = jax.tree.flatten(self.subsystems)
        axes = [0 if len(leaf) > 1 else None for leaf in leaves]
        leaves = [leaf if len(leaf) > 1 else leaf[0] for leaf in leaves]

        def for_one(leaves: list[Array], each: PyTree) -> PyTree:
            return function(structure.unflatten(leaves), *each)

        return jax.vmap(for_one, (axes, 0), out_axes, axis_size=len(self))(leaves, each)

    def shifted(self, offset: int) -> "Stack":
        return Stack.at(self.subsystems, np.array(self.places) + offset)

    def scaled(self, factor: Scalar) -> "Stack":
        return Stack(ScaledSubsystem(factor[None], self.subsystems), self.places)

    def times(self, other: "Stack", other_dim: int, stationary: tuple[bool, bool]) -> "Stack":
        """Every product of one of these subsystems with one of the other's."""

        def picked(subsystems: Subsystem, index: np.ndarray) -> Subsystem:
            return jax.tree.map(lambda x: x if len(x) in (1, len(index)) else x[index], subsystems)

        mine, theirs = np.divmod(np.arange(len(self) * len(other)), len(other))
        subsystems = ProductSubsystem(
            picked(self.subsystems, mine), picked(other.subsystems, theirs), *stationary
        )
        outer = np.array(self.places)[mine]
        inner = np.array(other.places)[theirs]
        places = outer[:, :, None] * other_dim + inner[:, None, :]
        return Stack.at(subsystems, places.reshape(len(mine), -1))


def merged(stacks: Iterable[Stack]) -> list[Stack]:
    """Join the stacks that are of one kind."""
    kinds: dict[Hashable, list[Stack]] = {}
    for stack in stacks:
        leaves, structure = jax.tree.flatten(stack.subsystems)
        kinds.setdefault((structure, *(leaf.shape[1:] for leaf in leaves)), []).append(stack)

    def join(same: list[Stack]) -> Stack:
        def concatenate(*leaves: Array) -> Array:
            if all(leaf is leaves[0] and len(leaf) == 1 for leaf in leaves):
                return leaves[0]
            pairs = zip(leaves, same, strict=True)
            return jnp.concatenate([jnp.broadcast_to(x, (len(s), *x.shape[1:])) for x, s in pairs])

        subsystems = jax.tree.map(concatenate, *(stack.subsystems for stack in same))
        return Stack(subsystems, tuple(place for stack in same for place in stack.places))

    return [join(same) for same in kinds.values()]


def by_size(stacks: Iterable[Stack]) -> tuple[tuple[Stack, ...], ...]:
    """The merged stacks, in groups whose subsystems have one size."""
    groups: dict[int, list[Stack]] = {}
    for stack in merged(stacks):
        groups.setdefault(stack.subsystems.size, []).append(stack)
    return tuple(map(tuple, groups.values()))


def interleaved(groups: Iterable[tuple[Stack, ...]]) -> Int[np.ndarray, " d"]:
    """The places in the state, group by group: entry 0 of each subsystem, then entry 1, …"""
    places = [np.concatenate([stack.places for stack in group]).T for group in groups]
    return np.concatenate([place.reshape(-1) for place in places])

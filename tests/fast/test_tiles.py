"""Tiles, block-diagonal matrices and solves, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssgp.fast import solve
from jaxssgp.fast.block_diagonal import Packed
from jaxssgp.fast.tiles import Matrix, Vector

from ..dense import assert_close

M, B = np.random.default_rng(0).standard_normal((2, 3, 3))
S, V = M @ M.T, B[0]


@pytest.mark.parametrize("partition", [((), (), ()), ((2,), ()), ((3,),)])
def test_any_partition_gives_the_dense_answers(partition):
    @jax.jit
    def answers(M, S, v):
        M, v = Matrix.split(M, partition, symmetric=False), Vector.split(v, partition)
        S = Matrix.split(S, partition, symmetric=True)
        found = (
            S.apply(v),
            M @ S,
            M.T - v.paired(v),
            S.diagonal(),
            *solve.solve_shifted(S, S, v, M, tolerance=0.0),
        )
        return [each.dense() for each in found]

    shifted = np.linalg.inv(np.eye(3) + S @ S)
    expected = S @ V, M @ S, M.T - 2 * np.outer(V, V), np.diag(S), shifted @ V, shifted @ M
    for found, wanted in zip(answers(M, S, V), expected, strict=True):
        assert_close(found, wanted, 1e-12)


def test_packed_blocks_interleave():
    A = Packed((jnp.stack([M, B], axis=-1),))
    dense, P = (
        np.kron(M, np.diag([1, 0])) + np.kron(B, np.diag([0, 1])),
        np.kron(S, np.ones((2, 2))),
    )
    found = jax.jit(lambda P: A.complete(A.right(Matrix.split(P, ((6,),), symmetric=True))).dense())
    assert_close(found(P), dense @ P @ dense.T, 1e-12)

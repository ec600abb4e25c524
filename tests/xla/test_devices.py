"""A native call compiles, and is right, however its operands are split over devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxssgp._xla.batching import masked_scan
from jaxssgp._xla.native import native_call

from ..dense import assert_close


def running_squares(x):
    def loop(x, wanted):
        return masked_scan(lambda sum, x: (sum + x * x,) * 2, jnp.zeros(()), x, wanted)[1]

    return native_call(loop, x, x == x)


@pytest.mark.parametrize("by_jit", [False, True], ids=["by_the_array", "by_jit"])
@pytest.mark.parametrize(
    ("shape", "split"),
    [((8,), 0), ((8, 6), 0), ((3, 8), 1), ((4, 6, 5), 0), ((6, 4, 5), 1)],
    ids=["time", "batch", "time_in_a_batch", "outer_batch", "inner_batch"],
)
def test_any_split(shape, split, by_jit):
    x = np.random.default_rng(0).standard_normal(shape)
    spec = PartitionSpec(*("devices" if axis == split else None for axis in range(x.ndim)))
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("devices",)), spec)
    batched = jnp.vectorize(running_squares, signature="(n)->(n)")

    def both(x):
        return batched(x), jax.grad(lambda x: jax.jit(batched)(x)[..., -1].sum())(x)

    if by_jit:
        sums, gradient = jax.jit(both, in_shardings=sharding)(x)
    else:
        sums, gradient = jax.jit(both)(jax.device_put(x, sharding))
    assert_close(sums, np.cumsum(x * x, -1))
    assert_close(gradient, 2 * x)


def test_a_native_call_inside_another_leaves_both_native():
    def outer(x):
        return native_call(lambda x: 2 * running_squares(x), x)

    inner, both = (jax.jit(f).lower(np.ones(5)).as_text() for f in (running_squares, outer))
    assert 0 < inner.count("xla_cpu_small_call") < both.count("xla_cpu_small_call")

"""One of two processes, each holding half of a series. Arguments: a port and a rank."""

import sys
import tempfile

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxssgp as ssgp

port, rank = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
)

rng = np.random.default_rng(0)
t = np.cumsum(rng.uniform(0.01, 0.19, 600))
y = np.sin(t) + 0.3 * rng.standard_normal(600)
mesh = jax.make_mesh((2,), ("time",))
sharding = NamedSharding(mesh, PartitionSpec("time"))
t, y = (jax.make_array_from_process_local_data(sharding, np.split(x, 2)[rank]) for x in (t, y))

# With a persistent cache, a second run would hang.
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", tempfile.gettempdir())
with pytest.warns(UserWarning, match="persistent compilation cache"):
    ssgp.solvers.Parallel(mesh)
jax.config.update("jax_enable_compilation_cache", False)

gp = ssgp.GaussianProcess(ssgp.kernels.Matern12(1.0), 0.1, solver=ssgp.solvers.Parallel(mesh))
value, gradient = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))(gp, t, y)
results = float(value), float(gradient.kernel.lengthscale)
jax.distributed.shutdown()
print(*results)

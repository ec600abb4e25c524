import gc
import getpass
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings
from jax.experimental.compilation_cache import compilation_cache

from jaxssgp.solvers import costs, dispatch
from jaxssgp.solvers.plain import PlainSolver

# The workers inherit this. Two of them would otherwise fight over OpenBLAS's spinning threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
# The suite is nearly all compilation, which these cut. `cases.optimised` turns the optimiser on
# again. The workers keep both cores busy, so splitting a program between threads only costs.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Programs are kept between runs, outside the checkout, unless JAX's own variable moves them. The
# processes that tests start inherit these settings, and so find the same programs.
CACHE = Path(tempfile.gettempdir(), f"jaxssgp-tests-{getpass.getuser()}-{jax.__version__}")
for name, value in {
    "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE)),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
    "jax_traceback_in_locations_limit": 0,
    "jax_num_cpu_devices": 4,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
# Each compiled program holds memory maps, of which Linux allows a process 65,530.
MAPS = Path("/proc/self/maps")
MOST_MAPS = 25_000

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=[Phase.generate],  # Shrinking would compile hundreds of programs.
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def check_leaks(request):
    # It slows tracing, so it runs where every public call is made.
    with jax.check_tracer_leaks(request.path.name in ("test_released.py", "test_stream.py")):
        yield


@pytest.fixture(autouse=True)
def as_in_a_new_process():
    """What earlier tests have spent must not decide which path a call takes."""
    costs.forget()


@pytest.fixture
def tuned(monkeypatch):
    """However little work a concrete call has, it takes a tuned path if one applies."""
    monkeypatch.setattr(costs, "repays", lambda *_: True)


@pytest.fixture
def no_way_back(tuned, monkeypatch):
    """The plain filter gives no likelihood or marginals, so a right answer is a tuned path's."""

    def refuse(*_):
        raise AssertionError("The plain filter ran.")

    for name in "log_likelihood", "marginals":
        monkeypatch.setattr(PlainSolver, name, refuse)
    monkeypatch.setattr(dispatch, "_or_else", lambda result, *_: result)
    # These programs differ from the usual ones of the same plans, so they get plans of their own.
    plan = dispatch.Plan
    monkeypatch.setattr(dispatch, "Plan", type("Plan", (plan,), {}))
    jax.tree_util.register_static(dispatch.Plan)


def use_persistent_cache(enabled):
    jax.config.update("jax_enable_compilation_cache", enabled)
    compilation_cache.reset_cache()


class Compilations(list):
    def clear(self):
        """Start to count. From here on, no program comes from the persistent cache."""
        use_persistent_cache(False)
        super().clear()


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles a program."""
    events = Compilations()

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
    use_persistent_cache(True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Modules share their programs until there are too many."""
    gc.freeze()
    yield
    if not MAPS.exists() or MAPS.read_text().count("\n") > MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def hide_old_objects(event, duration, **_):
    # The leak checker walks the heap after most traces, and only new objects can be leaks.
    if event.endswith("backend_compile_duration"):
        gc.freeze()


jax.monitoring.register_event_duration_secs_listener(hide_old_objects)

"""The other tests compile without XLA's optimisations, to save time. These compile as users do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_with_the_compiler_s_optimisations(precision):
    environment = {name: x for name, x in os.environ.items() if not name.startswith(("XLA", "JAX"))}
    command = [sys.executable, "-m", "tests.as_users_run", precision]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)

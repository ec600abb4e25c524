"""Imports go one way, and nothing is public by accident."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxssgp as ssgp

ROOT = Path(ssgp.__file__).parent
LAYERS = [
    {"_xla", "statics", "warning", "limits"},
    {"_linalg"},
    {"tracers"},
    {"fields"},
    {"printing"},
    {"compiling", "series", "progress"},
    {"precision"},
    {"kalman", "rowvalues", "planning"},
    {"dynamics"},
    {"kernels", "means", "likelihoods"},
    {"fast"},
    {"solvers"},
    {"approximations"},
    {"models"},
    {"training"},
    {"online", "particles", "automatic", "_numpyro"},
    {"storage", "plot", "interop", "datasets"},
    {"__init__"},
    {"demo", "check"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def test_imports_go_one_way():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom) or node.level != len(parts):
                continue
            for name in (
                [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
            ):
                assert DEPTH.get(name, DEPTH["__init__"]) < DEPTH[parts[0]], (
                    f"{parts} imports {name}"
                )


def files_imported_by(path):
    """Wherever the import stands, inside a function too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = source / alias.name, source
                files = (x for at in places for x in (at.with_suffix(".py"), at / "__init__.py"))
                yield next(filter(Path.exists, files))


def test_no_files_import_each_other_in_a_circle():
    imports = {path: set(files_imported_by(path)) for path in ROOT.rglob("*.py")}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(imports)


def test_only_the_dispatcher_knows_the_tuned_paths():
    words = re.compile(r"(?<!np\.)\b(tile[sd]?|lanes?|panels?|even grids?)\b", re.IGNORECASE)
    for path in ROOT.rglob("*.py"):
        if path.parent.name not in ("fast", "plot") and path.name != "dispatch.py":
            assert not [x for x in files_imported_by(path) if x.parent.name == "fast"], path
            assert not words.search(path.read_text(encoding="utf-8")), path


def test_the_filter_knows_no_kernel():
    for path in (ROOT / "kalman").glob("*.py"):
        sources = {x.relative_to(ROOT).parts[0] for x in files_imported_by(path)}
        assert sources <= {"kalman", "_linalg", "_xla", "compiling.py"}, path


def test_only_one_module_touches_experimental_jax():
    sources = {
        path.name: path.read_text(encoding="utf-8")
        for path in ROOT.rglob("*.py")
        if path.stem != "__init__"
    }
    assert [name for name, text in sources.items() if "jax.experimental" in text] == ["native.py"]
    assert not [name for name, text in sources.items() if "jax._" in text]


def public_names():
    for name in ssgp.__all__:
        value = getattr(ssgp, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def test_every_public_name_has_a_docstring_of_its_own():
    for name, value in public_names():
        source = ast.parse(inspect.getsource(value)).body[0]
        assert ast.get_docstring(source), name


def test_the_interface_page_gives_every_signature_and_method():
    page = (Path(__file__).parents[1] / "docs" / "interface.md").read_text(encoding="utf-8")
    for name, value in public_names():
        if name == "Posterior":
            assert "\nPosterior\n" in page
        else:
            found = re.search(rf"(?<![\w.]){re.escape(name)}\(((?:[^()]|\(\))*)\)", page)
            assert found, name
            listed = set(re.findall(r"(?:^|,)\s*\**(\w+)", found[1]))
            assert listed - {"name"} == set(inspect.signature(value).parameters) - {"name"}, name
        # To a user, `Times` is only a thing to pass. Its methods are the library's arithmetic.
        members = dir(value) if inspect.isclass(value) and name != "Times" else []
        fields = getattr(value, "__dataclass_fields__", {})
        for member in members:
            if not member.startswith("_") and member not in (*fields, "nu"):
                assert re.search(rf"\.{member}\b", page), f"{name}.{member}"


def test_importing_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxssgp
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "numpyro"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # JAX refuses this once it has started.
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT.parent).returncode == 0


def test_tab_completion_offers_the_public_names_alone():
    assert set(dir(ssgp)) == {*ssgp.__all__, "__version__"}
    for module in filter(inspect.ismodule, (getattr(ssgp, name) for name in ssgp.__all__)):
        assert dir(module) == sorted(module.__all__)


def test_the_reference_has_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert {f"::: jaxssgp.{name}" for name in ssgp.__all__} <= set(page.splitlines())

"""The code in the README and the manual runs, and its conversions from other libraries hold."""

import doctest
import importlib
import re
from pathlib import Path

import celerite2.terms as celerite
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tinygp
from tinygp.kernels import quasisep

import jaxssgp as ssgp
from jaxssgp import kernels as k

from .dense import assert_close, covariance

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(page):
    namespace = {"__name__": "__main__"}
    exec(compile("\n".join(code_of(page)), page.name, "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:(fugue|triad|statsforecast|utilsforecast).*"
)
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_runs_and_checks_its_own_results(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any("assert " in code for code in code_of(page))
    monkeypatch.setattr(plt, "show", lambda: None)
    # As a reader runs it: with JAX's default, unless the page turns float64 on.
    with jax.enable_x64(any("jax_enable_x64" in code for code in code_of(page))), plt.rc_context():
        run(page)
    plt.close("all")


PACKAGE = Path(ssgp.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ssgp": ssgp, "kernels": k, "np": np, "jax": jax}
    found = doctest.testmod(importlib.import_module(module), globs=names)
    assert found.attempted and not found.failed


def test_the_rotation_term_and_the_spectrum_are_celerite2s():
    settings = {"sigma": 2.0, "period": 3.0, "Q0": 1.0, "dQ": 0.5, "f": 0.4}
    ours, theirs = (
        run(ROOT / "docs" / "own-kernel.md")["Rotation"](**settings),
        celerite.RotationTerm(**settings),
    )
    assert_close(ours(LAGS, 0.0), theirs.get_value(LAGS), 1e-12)
    assert_close(ours.spectral_density(LAGS), (2 * np.pi) ** 0.5 * theirs.get_psd(2 * np.pi * LAGS))


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


LAGS = np.linspace(0, 3, 7)


def from_tinygp(kernel):
    return lambda: jax.jit(jax.vmap(kernel().evaluate, (0, None)))(LAGS, 0.0)


@pytest.mark.parametrize(
    ("theirs", "ours", "tolerance"),
    [
        (from_tinygp(lambda: quasisep.Exp(1.3, 2.0)), k.Matern12(1.3, 4), 1e-12),
        (from_tinygp(lambda: quasisep.Matern32(1.3, 2.0)), k.Matern32(1.3, 4), 1e-12),
        (from_tinygp(lambda: quasisep.Matern52(1.3, 2.0)), k.Matern52(1.3, 4), 1e-12),
        (from_tinygp(lambda: quasisep.SHO(1.3, 3.0, 2.0)), k.SHO(2 * np.pi / 1.3, 3, 4), 1e-12),
        (from_tinygp(lambda: quasisep.Cosine(1.3, 2.0)), k.Cosine(1.3, 4), 1e-12),
        (
            from_tinygp(lambda: tinygp.kernels.ExpSineSquared(1.3, gamma=0.5)),
            k.Periodic(1.3, 2),
            1e-8,
        ),
        (from_tinygp(lambda: tinygp.kernels.ExpSquared(1.3)), k.SquaredExponential(1.3), 4e-7),
        (lambda: celerite.RealTerm(a=2, c=4).get_value(LAGS), k.Matern12(1 / 4, 2), 1e-12),
        (
            lambda: celerite.ComplexTerm(a=2, b=0, c=0.5, d=3).get_value(LAGS),
            k.Matern12(2, 2) * k.Cosine(2 * np.pi / 3),
            1e-12,
        ),
        (lambda: celerite.SHOTerm(sigma=2, rho=1.3, Q=3).get_value(LAGS), k.SHO(1.3, 3, 4), 1e-12),
        (
            lambda: celerite.SHOTerm(S0=2, w0=5, Q=3).get_value(LAGS),
            k.SHO(2 * np.pi / 5, 3, 30),
            1e-12,
        ),
        (
            lambda: celerite.ComplexTerm(a=2, b=0.2, c=0.5, d=3).get_value(LAGS),
            k.CARMA([9.25, 1], [(2 * 9.25 * 1.6) ** 0.5, (2 * 0.4) ** 0.5]),
            1e-12,
        ),
        (
            lambda: celerite.SHOTerm(sigma=2, rho=1.3, tau=3).get_value(LAGS),
            k.SHO(1.3, np.pi * 3 / 1.3, 4),
            1e-12,
        ),
        (lambda: celerite.Matern32Term(sigma=2, rho=1.3).get_value(LAGS), k.Matern32(1.3, 4), 1e-4),
        (
            lambda: np.exp(-0.5 * (np.sin(np.pi * LAGS / 1.3) / 0.8) ** 2),
            k.Periodic(1.3, 1.6),
            1e-8,
        ),
    ],
)
def test_conversions(theirs, ours, tolerance):
    assert_close(covariance(ours, LAGS, [0.0])[:, 0], theirs(), tolerance)

"""Redraw the manual's pictures: `python -m docs.draw [page ...]`."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxssgp import kernels as k
from jaxssgp import plot

PANELS = [
    {f"Matern{2 * nu:.0f}2": k.Matern(1.0, nu=nu) for nu in (0.5, 1.5, 2.5)},
    {"SquaredExponential": k.SquaredExponential(1.0)},
    {"Constant": k.Constant(0.5), "Cosine": k.Cosine(2.0)},
    {"Periodic": k.Periodic(1.5)},
    {"Periodic * Matern32": k.Periodic(1.0) * k.Matern32(2.5)},
    {"SHO, quality 5": k.SHO(1.5, 5.0), "quality 0.3": k.SHO(1.5, 0.3)},
    {"SpectralMatern": k.SpectralMatern([2.0, 0.45], [3.0, 1.5], [0.7, 0.3])},
    {"CARMA": k.CARMA([6.0, 13.0, 1.5], [7.0, 3.0])},
    {"Wiener": k.Wiener(1.0), "Linear": k.Linear(0.3), "Resonator": k.Resonator(1.5, 0.5)},
]
IMAGES = Path(__file__).resolve().parent / "images"

figure = Figure(figsize=(10, 6.5), layout="constrained")
for ax, kernels in zip(figure.subplots(3, 3).flat, PANELS, strict=True):
    for kernel in kernels.values():
        plot.kernel(kernel, np.linspace(0, 4, 300), ax=ax)
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "columnspacing": 0.8}
    ax.legend(list(kernels), frameon=False, fontsize=8, handlelength=1, **above)
figure.savefig(IMAGES / "kernels.png", dpi=90)

figure = Figure(figsize=(9, 2.6), layout="constrained")
steps = "summarise each lane", "join by doubling", "filter and smooth each lane"
for ax, title in zip(figure.subplots(1, 3), steps, strict=True):
    ax.set(title=title, xlim=(-0.5, 8.5), ylim=(7.7, -0.7), xticks=[], yticks=[])
    ax.set(xlabel="launches, one after another", ylabel="lanes, side by side")
    for lane in range(8):
        if title != steps[1]:
            ax.plot(np.arange(9), np.full(9, lane), "o-", color="C0", ms=4)
            continue
        ax.plot([1, 3, 5, 7], np.full(4, lane), "o-", color="0.7", ms=4)
        for level in (x for x in range(3) if lane >= 2**x):
            ax.plot([2 * level + 1, 2 * level + 3], [lane - 2**level, lane], color="C1")
figure.savefig(IMAGES / "lanes.png", dpi=90)

# The others are what the code on each page draws.
plt.switch_backend("Agg")
plt.show = lambda: None
for page in sorted(IMAGES.parent.glob("*.md")):
    text = page.read_text(encoding="utf-8")
    if f"images/{page.stem}-1.png" in text and page.stem in (sys.argv[1:] or [page.stem]):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context():
            exec(
                "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "page"}
            )
        for number in plt.get_fignums():
            plt.figure(number).savefig(IMAGES / f"{page.stem}-{number}.png", dpi=90)
        plt.close("all")

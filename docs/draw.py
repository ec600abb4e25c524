"""Redraw the picture of the kernels: `python -m docs.draw`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxssgp import kernels as k
from jaxssgp import plot

PANELS = {
    "Matern12, 32, 52": [k.Matern12(1.0), k.Matern32(1.0), k.Matern52(1.0)],
    "SquaredExponential": [k.SquaredExponential(1.0)],
    "Constant, Cosine": [k.Constant(0.5), k.Cosine(2.0)],
    "Periodic": [k.Periodic(1.5)],
    "Periodic * Matern32": [k.Periodic(1.0) * k.Matern32(2.5)],
    "SHO, quality 5 and 0.3": [k.SHO(1.5, 5.0), k.SHO(1.5, 0.3)],
    "SpectralMatern": [k.SpectralMatern([2.0, 0.45], [3.0, 1.5], [0.7, 0.3])],
    "CARMA": [k.CARMA([6.0, 13.0, 1.5], [7.0, 3.0])],
    "Wiener, Linear, Resonator": [k.Wiener(1.0), k.Linear(0.3), k.Resonator(1.5, 0.5)],
}

figure = Figure(figsize=(9, 6), layout="constrained")
for ax, (title, kernels) in zip(figure.subplots(3, 3).flat, PANELS.items(), strict=True):
    for kernel in kernels:
        plot.kernel(kernel, np.linspace(0, 4, 300), ax=ax)
    ax.set_title(title, fontsize=10)
figure.savefig(Path(__file__).parent / "images" / "kernels.png", dpi=90)

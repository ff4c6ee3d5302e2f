"""The populations against the target's, and the fidelity once it is determined."""

import numpy as np
from matplotlib.figure import Figure

from dicke_lab.hardware.applets.window import Data, run_applet
from dicke_lab.results.plots import as_text, draw_populations

DATASETS = ("populations", "population_stderrs", "target", "target_amplitudes", "fidelity", "fidelity_stderr")


def draw(figure: Figure, data: Data) -> None:
    axes = figure.subplots()
    measured, errors = (np.nan_to_num(data[name]) for name in ("populations", "population_stderrs"))
    draw_populations(axes, measured, np.abs(data["target_amplitudes"]) ** 2, errors)
    axes.set_ylim(bottom=0)
    title = as_text(data["target"][-40:])
    if np.isfinite(data["fidelity"]):
        title += f": fidelity {data['fidelity']:.3f} ± {data['fidelity_stderr']:.3f}"
    axes.set_title(title)


if __name__ == "__main__":
    run_applet(draw, DATASETS)

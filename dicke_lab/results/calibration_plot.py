"""A calibration's points and its fit, the same in a file and in the dashboard."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dicke_lab.results.plots import MEASURED, TARGET, as_text

_COLOURS = (MEASURED, TARGET)


def draw_calibration(figure: Figure, data: Mapping[str, Any]) -> None:
    """`data` holds plain arrays and text, so that it can travel as ARTIQ datasets.

    "points" has the columns series, x, y and error. "curves" has series, x and y, and no rows before the fit.
    "labels" has one line each for the title, the x axis, the y axis and every series.
    """
    title, x_label, y_label, *names = str(data["labels"]).split("\n")
    points, curves = np.reshape(data["points"], (-1, 4)), np.reshape(data["curves"], (-1, 3))
    axes = figure.subplots()
    for series, (name, colour) in enumerate(zip(names, _COLOURS, strict=False)):
        _, x, y, error = points[points[:, 0] == series].T
        marker = "os"[series]
        axes.errorbar(x, y, error, fmt=marker, color=colour, markersize=3.5, elinewidth=0.8, label=name)
        axes.plot(*curves[curves[:, 0] == series, 1:].T, color=colour, linewidth=1, alpha=0.7)
    axes.set(xlabel=x_label, ylabel=y_label)
    if data["logarithmic"] and len(points):
        axes.set_yscale("log")
        axes.set_ylim(bottom=0.5)
    axes.set_title(as_text(f"{title}\n{data['verdict']}"), fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)

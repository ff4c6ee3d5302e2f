"""How a closed loop converges, for its result and for the live applet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from dicke_lab.loop.result import ERROR_UNITS, LoopResult
from dicke_lab.results.plots import MEASURED, TARGET, as_text, new_figure

_WINNER = "#2a9d62"


def convergence_data(result: LoopResult) -> dict[str, Any]:
    """Arrays and text only, so that each can be a dataset."""
    fresh = [side.fidelity if side else None for side in (result.start, result.winner)]
    return {
        "target": result.circuit.goal().name,
        "loop_shots": np.array([step.shots for step in result.history], dtype=np.int64),
        "loop_loss": np.array([step.loss for step in result.history], dtype=float),
        "loop_loss_name": "coherent infidelity, by the fit" if result.model else "cost, running mean",
        "loop_fresh": np.array([(f.value, f.stderr) if f else (np.nan, np.nan) for f in fresh]),
        "loop_state": result.outcome.lower() if result.finished else "running",
    }


def draw_convergence(axes: Axes, data: Mapping[str, Any], total_shots: int) -> None:
    shots, loss = np.asarray(data["loop_shots"]), np.asarray(data["loop_loss"])
    shown = loss > 0
    floor = min(1e-3, loss[shown].min(initial=1) / 2)
    marker = "o" if len(shots) < 40 else ""
    axes.plot(shots[shown], loss[shown], marker=marker, ms=4, color=MEASURED, label=data["loop_loss_name"])
    for (value, stderr), name, color, place in zip(
        data["loop_fresh"], ("start", "winner"), (TARGET, _WINNER), (0.02, 1.0), strict=True
    ):
        if np.isfinite(value):
            # An unbiased estimate may lie above one, which a logarithmic axis shows as an upper limit.
            top, middle = max(1 - value + stderr, floor), max(1 - value, floor)
            label = f"{name}, fresh shots: F = {value:.3f} ± {stderr:.3f}"
            axes.plot([place * total_shots] * 2, [max(1 - value - stderr, floor), top], color=color)
            axes.plot(place * total_shots, middle, "s" if middle > floor else "v", color=color, label=label)
    axes.set(yscale="log", xlim=(0, 1.03 * total_shots), ylim=(0.8 * floor, max(1.3, loss.max(initial=0))))
    axes.set(ylabel="infidelity", title=f"{as_text(data['target'][-40:])}: {data['loop_state']}")
    _shots_axis(axes)
    axes.legend(frameon=False, fontsize="small")


def convergence_figure(result: LoopResult, total_shots: int) -> Figure:
    """With the fitted errors beside it, if there are any."""
    if result.model is None or not result.history:
        figure = new_figure()
        draw_convergence(figure.subplots(), convergence_data(result), total_shots)
        return figure
    figure = new_figure(11, 5.5)
    halves = figure.add_gridspec(1, 2)
    left, right = (figure.add_subfigure(half) for half in (halves[0], halves[1]))
    draw_convergence(left.subplots(), convergence_data(result), total_shots)
    shots = [step.shots for step in result.history]
    *panels, spare = right.subplots(4, 2).ravel()
    spare.set_axis_off()
    spare.text(0, 0.5, "Fitted errors, with one\nstandard error shaded", va="center", fontsize="small")
    for axes, (name, (label, unit, scale)) in zip(panels, ERROR_UNITS.items(), strict=True):
        values, stderrs = scale * np.array([step.errors[name] for step in result.history]).T
        axes.fill_between(shots, values - stderrs, values + stderrs, color=MEASURED, alpha=0.25, linewidth=0)
        axes.plot(shots, values, color=MEASURED)
        # The first batches are far less certain, and would flatten all that follows.
        later = slice(len(shots) // 3, None)
        axes.set_ylim((values - 3 * stderrs)[later].min(), (values + 3 * stderrs)[later].max())
        axes.set_title(f"{label} ({unit})", fontsize="small")
        axes.tick_params(labelsize="x-small")
        _shots_axis(axes)
        axes.set_xlabel("")
    return figure


def _shots_axis(axes: Axes) -> None:
    axes.set_xlabel("shots")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=4, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.spines[["top", "right"]].set_visible(False)

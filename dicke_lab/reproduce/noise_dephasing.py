"""The codewords under dephasing: the paper's estimate beside the master equation."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dicke_lab.design.search import design_circuit
from dicke_lab.reproduce.study import Comparison, Row, Study
from dicke_lab.results.plots import new_figure
from dicke_lab.runs.prediction import simulate
from dicke_lab.trap.document import with_values
from dicke_lab.trap.load import load_trap

_PAPER_TIMES_S = {"ruskai:1": 200e-6, "gross:0": 350e-6}
_PAPER = {("ruskai:1", 5): "97%", ("gross:0", 5): "93%", ("ruskai:1", 1): "99%", ("gross:0", 1): "98%"}


def points(full: bool) -> list[Row]:
    rates_hz = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50) if full else (1, 5, 15, 50)
    return [{"target": target, "rate_hz": rate} for target in _PAPER_TIMES_S for rate in rates_hz]


def compute(point: Row) -> Row:
    """The paper's estimate is that of a GHZ state, F = (1 + exp(−γNT))/2, so t2 = 1/γ."""
    time_s, gamma = _PAPER_TIMES_S[point["target"]], math.tau * point["rate_hz"]
    circuit = design_circuit(point["target"], "ideal", seed=point["seed"])
    result: Row = {"estimate": (1 + math.exp(-gamma * circuit.n_ions * time_s)) / 2}
    # A lower detuning stretches our σz loops to fill the paper's time.
    traps: dict[str, tuple[str, Row]] = {
        "paper_timing": ("ideal-light-shift", {"gate.max_detuning": f"{len(circuit.layers) / time_s} Hz"}),
        "light_shift": ("ideal-light-shift", {}),
        "ms": ("ideal", {}),
    }
    for name, (preset, changes) in traps.items():
        figures = simulate(
            circuit, with_values(load_trap(preset), {"noise.t2": f"{1 / gamma} s", **changes})
        ).to_dict()
        result[name] = figures["fidelity"]["value"]
        result[f"{name}_us"] = figures["twisting_ns"] / 1e3
    return result


def draw(rows: Sequence[Row]) -> Figure:
    figure = new_figure(9, 4)
    for axes, target in zip(figure.subplots(1, 2, sharey=True), _PAPER_TIMES_S, strict=True):
        own = [row for row in rows if row["target"] == target]
        curves = {
            "estimate": ("k--", "the paper's estimate"),
            "paper_timing": ("C0o-", f"exact, at the paper's {own[0]['paper_timing_us']:.0f} µs"),
            "light_shift": ("C1s-", f"exact, light shift in {own[0]['light_shift_us']:.0f} µs"),
            "ms": ("C2^-", f"exact, Mølmer–Sørensen in {own[0]['ms_us']:.0f} µs"),
        }
        for name, (style, label) in curves.items():
            axes.loglog(
                [row["rate_hz"] for row in own], 1 - np.array([row[name] for row in own]), style, label=label
            )
        axes.set(xlabel=r"dephasing rate $\gamma/2\pi$ (Hz)", ylabel="infidelity", title=target)
        axes.legend(frameon=False, fontsize="small")
        axes.label_outer()
    return figure


def compare(rows: Sequence[Row]) -> list[Comparison]:
    found = []
    for row in rows:
        if paper := _PAPER.get((row["target"], row["rate_hz"])):
            what = f"{row['target']}, γ = 2π × {row['rate_hz']} Hz"
            found += [
                (f"{what}: the paper's estimate", f"{row['estimate']:.1%}", paper),
                (
                    f"{what}: exact in {row['paper_timing_us']:.0f} µs",
                    f"{row['paper_timing']:.1%}",
                    "not given",
                ),
                (f"{what}: exact in our {row['ms_us']:.0f} µs", f"{row['ms']:.1%}", "not given"),
            ]
    return found


STUDY = Study(points, compute, draw, compare)

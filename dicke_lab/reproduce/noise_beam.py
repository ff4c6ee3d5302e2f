"""A Gaussian beam across the chain, for the half-excited Dicke states of 6, 8 and 10 ions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dicke_lab.design.search import design_circuit
from dicke_lab.pulses.compiler import compile_circuit
from dicke_lab.reproduce.study import Comparison, Row, Study
from dicke_lab.results.plots import new_figure
from dicke_lab.simulation.evolve import true_state
from dicke_lab.trap.chain import chain_modes
from dicke_lab.trap.document import with_values
from dicke_lab.trap.load import load_trap

# In units of the chain's length scale ℓ.
_WIDTHS = (3, 4, 5, 7, 10, 14, 20, 30, 50, 70, 100)
_QUOTED = _WIDTHS.index(20)
_PAPER_TWISTS = {8: "17.22", 10: "12.71"}


def points(full: bool) -> list[Row]:
    return [{"n_ions": n_ions} for n_ions in (6, 8, 10)]


def compute(point: Row) -> Row:
    """Against the circuit's own state, so that its design error sets no floor."""
    n_ions, trap = point["n_ions"], load_trap("ideal-light-shift")
    circuit = design_circuit(f"dicke:{n_ions}:{n_ions // 2}", "ideal", seed=point["seed"])
    chain, blind = chain_modes(trap, n_ions), compile_circuit(circuit, trap)
    plain, corrected = [], []
    for width in _WIDTHS:
        narrow = with_values(trap, {"physics.gate_beam_width": f"{width * chain.length_m} m"})
        plain.append(1 - true_state(blind, narrow).fidelity(circuit.state()))
        corrected.append(1 - true_state(compile_circuit(circuit, narrow), narrow).fidelity(circuit.state()))
    return {
        "plain": plain,
        "corrected": corrected,
        "total_twist": sum(abs(layer.twist) for layer in circuit.layers),
        "positions": (chain.positions_m / chain.length_m).tolist(),
    }


def draw(rows: Sequence[Row]) -> Figure:
    figure = new_figure(10, 4)
    beam, losses = figure.subplots(1, 2, width_ratios=(2, 3))
    positions, u = np.array(rows[-1]["positions"]), np.linspace(-4, 4, 101)
    for width, colour in ((3, "0"), (5, "0.35"), (10, "0.65")):
        beam.plot(u, np.exp(-((u / width) ** 2) / 2), color=colour, label=f"σ = {width} ℓ")
        beam.plot(positions, np.exp(-((positions / width) ** 2) / 2), "o", color=colour)
    beam.set(
        xlabel="position / ℓ", ylabel="relative Rabi frequency", title=f"The beam on {len(positions)} ions"
    )
    beam.legend(frameon=False)
    for index, row in enumerate(rows):
        label = f"N = {row['n_ions']}, Σ|φ| = {row['total_twist']:.2f}"
        losses.loglog(_WIDTHS, row["plain"], f"C{index}o-", label=label)
        losses.loglog(_WIDTHS, row["corrected"], f"C{index}--")
    losses.plot([], [], "k--", label="compiled for the beam's mean")
    losses.set(xlabel="beam width σ / ℓ", ylabel="infidelity", title="Half-excited Dicke states")
    losses.legend(frameon=False)
    return figure


def compare(rows: Sequence[Row]) -> list[Comparison]:
    found = []
    for row in rows:
        n_ions, ours = (
            row["n_ions"],
            f"{row['plain'][_QUOTED]:.1e} ({row['corrected'][_QUOTED]:.1e} corrected)",
        )
        found.append((f"N = {n_ions}: infidelity at σ = {_WIDTHS[_QUOTED]} ℓ", ours, "plotted only"))
        found.append(
            (
                f"N = {n_ions}: total twist",
                f"{row['total_twist']:.2f}",
                _PAPER_TWISTS.get(n_ions, "not given"),
            )
        )
    growth = rows[-1]["plain"][_QUOTED] / rows[0]["plain"][_QUOTED]
    return [*found, ("Growth from N = 6 to N = 10", f"{growth:.0f} times", "an order of magnitude")]


STUDY = Study(points, compute, draw, compare)

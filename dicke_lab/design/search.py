"""The search for a circuit."""

from collections.abc import Callable

import numpy as np

from dicke_lab.design.ansatz import Ansatz, LinearStage
from dicke_lab.design.circuit import Circuit, Layer
from dicke_lab.spin.operators import dicke_state, jx_eigenvectors, m_values, rotate_z
from dicke_lab.spin.target_file import TargetLike, load_target
from dicke_lab.trap.load import TrapLike


def design_circuit(
    target: TargetLike,
    trap: TrapLike | None = None,
    *,
    layers: int | None = None,
    infidelity: float = 1e-4,
    seed: int = 0,
    progress: Callable[[float, float], None] | None = None,
) -> Circuit:
    """A circuit that prepares `target`."""
    wanted = load_target(target)
    n_ions, rng = wanted.n_ions, np.random.default_rng(seed)
    m = m_values(n_ions)
    turn, twist = LinearStage(-m[:, None]), LinearStage(np.stack([-m, m * m], axis=1))
    goal = rotate_z(wanted.amplitudes, -np.pi / 2)
    for depth in range(2 * n_ions // 3 + 6) if layers is None else [layers]:
        stages = [turn, twist] * depth + [turn, turn]
        ansatz = Ansatz(jx_eigenvectors(n_ions), dicke_state(n_ions, 0), goal, stages)
        x = rng.uniform(-np.pi, np.pi, (max(2, 400 // (n_ions + 3)), ansatz.size))
        x[:, 2::3] /= 4
        gram, damping = ansatz.linearise(x), np.full(len(x), 0.1)
        for _ in range(60):
            normal = gram[:, 1:, 1:]
            damped = normal + damping[:, None, None] * (normal + 1e-3) * np.eye(ansatz.size)
            trial = x - np.linalg.solve(damped, gram[:, 1:, :1])[..., 0]
            tried = ansatz.linearise(trial)
            better = tried[:, 0, 0] < gram[:, 0, 0]
            x[better], gram[better] = trial[better], tried[better]
            damping = np.clip(np.where(better, damping / 3, damping * 4), 1e-9, 1e6)
        if gram[:, 0, 0].min() < 0.9 * infidelity:
            break
    blank = Circuit(n_ions, 0, 0, (Layer(0, 0, 0),) * depth, wanted, {"source": "search", "seed": seed})
    return blank.with_angles(x[gram[:, 0, 0].argmin()])

"""Which sequences to play next: those expected to leave the least infidelity."""

import numpy as np

from dicke_lab.arrays import Integers, Real
from dicke_lab.loop import parameters as p
from dicke_lab.loop.drives import Drives, twisting_s
from dicke_lab.loop.fit import Fit
from dicke_lab.loop.likelihood import Detector, Expansion
from dicke_lab.trap.model import Trap

# A probe whose state is less certain than this (as an infidelity) could be read a whole fringe off.
_READABLE = 0.27
# The price of leaving an error of the model as uncertain as it began, as an infidelity. Users read those too.
_REPORTING = 0.03


def infidelity_metric(slopes: np.ndarray) -> Real:
    """G, with infidelity = δxᵀ·G·δx, from derivatives of shape (…, k, mode levels, x)."""
    flat = slopes.reshape(*slopes.shape[:-3], -1, slopes.shape[-1])
    return (flat.conj().swapaxes(-1, -2) @ flat).real


def _longest_gate(drives: Drives, trap: Trap) -> float:
    """Its length over that of a twist of π/2, and at least one."""
    return max(1.0, *(2 * trap.gate.coupling_hz * twisting_s((drive,)) for drive in drives))


def choose_probes(fit: Fit, candidates: Expansion, metric: Real, picks: int, shots_each: int) -> Integers:
    """How many of `picks` go to each candidate. Each pick most lowers Tr(G·Σ), for the posterior's Σ."""
    estimate = fit.findings.wary
    covariance = estimate.covariance.copy()
    # The mode's temperature only sets contrast, so it cannot cause a wrong fringe.
    phases = np.arange(len(covariance)) != p.WARMTH
    doubt = np.einsum(
        "cij,ij->c", infidelity_metric(candidates.slopes), covariance * np.outer(phases, phases)
    )
    # A long gate has the closest fringes, and no other probe could correct a slip on its own offsets.
    risk = doubt * np.sqrt([_longest_gate(drives, fit.parameters.trap) for drives in candidates.sequences])
    readable = risk <= max(_READABLE, np.sort(risk)[min(len(risk) - 1, 7)])

    detector = Detector(fit.parameters, fit.confusion, estimate.x)
    chances, slopes = detector.expand(candidates, estimate.x, candidates.twisting_s())
    # A bin that is dark in the model promises more than it gives, as the real one will be less dark.
    floor = (0.02 + doubt[:, None]) / chances.shape[1]
    signals = (slopes * np.sqrt(shots_each / (chances + floor))[..., None])[readable]

    loss = metric * np.outer(phases, phases)
    errors = np.arange(len(p.ERRORS))
    loss[errors, errors] += _REPORTING
    chosen = np.zeros(len(signals), dtype=np.int64)
    for _ in range(picks):
        spread = signals @ covariance
        update = np.linalg.solve(np.eye(chances.shape[1]) + spread @ signals.swapaxes(1, 2), spread)
        # Spreading the shots a little guards against what the model lacks.
        gains = ((update @ loss) * spread).sum(axis=(1, 2)) * 0.8**chosen
        best = int(np.argmax(gains))
        chosen[best] += 1
        covariance -= spread[best].T @ update[best]
    shares = np.zeros(len(doubt), dtype=np.int64)
    shares[readable] = chosen
    return shares

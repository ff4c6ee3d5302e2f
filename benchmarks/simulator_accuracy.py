"""Each error source on three ions, against QuTiP with every ion and the motion."""

import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.simulation.cases import SOURCES, ideal_with, layered, losses


def main():
    print(f"{'source':32} {'QuTiP':>10} {'ours':>10} {'relative':>9}")
    for source, changes in SOURCES.items():
        levels = 22 if "noise.phonons" in changes else 12
        ours, theirs, _ = losses(layered(3, [0.9, -0.4]), ideal_with(changes), levels=levels)
        print(f"{source:32} {theirs:10.4e} {ours:10.4e} {ours / theirs - 1:+9.0e}", flush=True)


if __name__ == "__main__":
    main()

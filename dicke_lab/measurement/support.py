"""What size and what readout a measurement can work with."""

import numpy as np

from dicke_lab.errors import TooLargeError
from dicke_lab.limits import MAX_MEMORY_BYTES
from dicke_lab.measurement.counts import PhotonCounts
from dicke_lab.measurement.readout_base import ReadoutModel

MAX_IONS_BEYOND_Z = 64
_ARRAYS_HELD = 12
_COUNTS_JUDGED = 200_000


def check_memory(n_ions: int, settings: int) -> None:
    most = max(MAX_MEMORY_BYTES // (_ARRAYS_HELD * 8 * (n_ions + 1) ** 2), 2)
    if settings > most:
        raise TooLargeError(
            f"The counts have {settings:,} distinct settings, above the limit of {most:,} for {n_ions} ions. "
            "Analyse fewer at a time."
        )


def unresolved(readout: ReadoutModel) -> str:
    return (
        f"This readout cannot tell every number of bright ions from 0 to {readout.n_ions} apart: their "
        "photon counts overlap too much. Detect for longer or collect more light"
        + (
            ", or use per-ion detectors."
            if readout.detectors < readout.n_ions
            else ", or lower the crosstalk."
        )
    )


def model_mismatch(counts: PhotonCounts, readout: ReadoutModel) -> list[str]:
    """A note if the photon counts are no mixture of the model's peaks, judged on shots from the whole run."""
    stride = 1 + counts.shots * readout.detectors // _COUNTS_JUDGED
    sample = [readout.checked(row[number % stride :: stride]) for number, row in enumerate(counts.photons)]
    photons = np.concatenate(sample)
    if not photons.size or (misfit := readout.misfit(photons)) < 0.04 + 2 / photons.size**0.5:
        return []
    return [
        "The photon counts do not follow the readout model: their cumulative distribution is off by "
        f"{misfit:.2f}. Figures may be biased. Run dicke-lab calibrate readout."
    ]

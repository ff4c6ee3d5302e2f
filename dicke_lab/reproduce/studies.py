"""The figures that `dicke-lab reproduce` knows, in the paper's order."""

from dicke_lab.reproduce import (
    codewords,
    dicke_states,
    haar,
    husimi,
    noise_beam,
    noise_dephasing,
    noise_intensity,
    noise_modes,
)
from dicke_lab.reproduce.study import Study

STUDIES: dict[str, Study] = {
    "haar": haar.STUDY,
    "dicke": dicke_states.STUDY,
    "husimi": husimi.STUDY,
    "codewords": codewords.STUDY,
    "dephasing": noise_dephasing.STUDY,
    "modes": noise_modes.STUDY,
    "intensity": noise_intensity.STUDY,
    "beam": noise_beam.STUDY,
}

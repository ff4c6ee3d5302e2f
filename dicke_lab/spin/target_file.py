"""A target from whatever names one: a name, a file or the amplitudes themselves."""

import os
from pathlib import Path

from numpy.typing import ArrayLike

from dicke_lab.errors import InputError, quoted
from dicke_lab.files.documents import read_json
from dicke_lab.files.text import PathLike
from dicke_lab.spin.targets import FORMS, Target, named_target

TargetLike = Target | PathLike | ArrayLike


def load_target(source: TargetLike) -> Target:
    """A target from a name such as "dicke:7:2", a file of N+1 amplitudes, or an array of them."""
    if isinstance(source, Target):
        return source
    if not isinstance(source, str | os.PathLike):
        return Target.from_amplitudes(source)
    if not os.path.exists(source):  # noqa: PTH110
        if str(source).split(":")[0].strip().lower() in FORMS:
            return named_target(str(source))
        raise InputError(
            f"{quoted(str(source))} is neither a file nor a target. Use {', '.join(FORMS.values())}."
        )
    return Target.from_dict(read_json(source), Path(source).name)

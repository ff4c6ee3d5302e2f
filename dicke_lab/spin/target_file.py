"""A target from whatever names one: a name, a file or the amplitudes themselves."""

import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from dicke_lab.errors import InputError, quoted
from dicke_lab.files.documents import finite, looks_like_json, parse_json
from dicke_lab.files.numbers import parse_complex
from dicke_lab.files.text import PathLike, read_text
from dicke_lab.limits import MAX_AMPLITUDE_BYTES
from dicke_lab.spin.amplitude_table import amplitudes_from_text
from dicke_lab.spin.targets import FORMS, Target, named_target

TargetLike = Target | PathLike | ArrayLike


def load_target(source: TargetLike) -> Target:
    """A target from a name such as "dicke:7:2", a file of N+1 amplitudes, or an array of them."""
    if isinstance(source, Target):
        return source
    if not isinstance(source, str | os.PathLike):
        return Target.from_amplitudes(source)
    family, colon, _ = str(source).partition(":")
    if (colon or not os.path.exists(source)) and family.strip().lower() in FORMS:
        return named_target(str(source))
    if not os.path.exists(source):
        raise InputError(
            f"{quoted(str(source), 200)} is neither a file nor a target. Use {', '.join(FORMS.values())}."
        )
    text, name = read_text(source, MAX_AMPLITUDE_BYTES), Path(source).name
    if not looks_like_json(text):
        return Target.from_amplitudes(amplitudes_from_text(text, name), name)
    if text.strip().startswith("[") and '"' not in text and set("ij") & set(text.lower()):
        # A list as Python or NumPy prints it.
        return Target.from_amplitudes(
            amplitudes_from_text(" ".join(text.strip()[1:].rstrip("]").split()), name), name
        )
    document = parse_json(text, name)
    if isinstance(document, list):
        return Target.from_amplitudes(
            [_amplitude(item, f"{name}: k = {k}") for k, item in enumerate(document)], name
        )
    if "format" in document and "re" not in document:
        raise InputError(
            f"{name} is a {quoted(document['format'])} file, but a target is needed here. Name one."
        )
    return Target.from_dict(document, name)


def _amplitude(item: Any, where: str) -> complex:
    if isinstance(item, list) and len(item) == 2:
        return complex(finite(item[0], where), finite(item[1], where))
    if not isinstance(item, str):
        return finite(item, where)
    try:
        return parse_complex(item)
    except ValueError as error:
        raise InputError(f"{where} is {quoted(item)}: {error}.") from None

"""Values that ARTIQ can send and archive. One that it cannot archive loses the later datasets too."""

import json
from typing import Any

import numpy as np

from dicke_lab.files.documents import plain

PREFIX = "dicke."
# The master relays each update as text, and an update of 100 MB kills the run.
MAX_BROADCAST_BYTES = 2**21


def storable(value: Any) -> Any:
    """A number, text or an array of numbers. None becomes NaN, and whatever else JSON text."""
    if value is None:
        return float("nan")
    if isinstance(value, str):
        return value.replace("\0", "").encode("utf-8", "replace").decode()
    try:
        array = np.array(value)
    except ValueError:
        return json.dumps(plain(value))
    if array.dtype.kind not in "biufc":
        return json.dumps(plain(value))
    return array if array.ndim else array.item()


def fits_broadcast(value: Any) -> bool:
    return (len(value) if isinstance(value, str) else np.asarray(value).nbytes) <= MAX_BROADCAST_BYTES

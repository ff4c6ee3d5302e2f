"""The user's own search results, kept so that the same request is answered at once."""

import contextlib
import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path

from platformdirs import user_cache_path

from dicke_lab.design.circuit import Circuit
from dicke_lab.design.circuit_document import circuit_from_dict, save_circuit
from dicke_lab.design.figures import Candidate
from dicke_lab.design.request import Request
from dicke_lab.errors import InputError, StorageError, notice
from dicke_lab.files.documents import read_json
from dicke_lab.trap.durations import durations
from dicke_lab.version import __version__

MAX_ENTRIES = 1000


def cache_folder() -> Path:
    return (
        Path(os.environ.get("DICKE_LAB_CACHE") or user_cache_path("dicke-lab", appauthor=False)) / "circuits"
    )


def from_cache(request: Request) -> Candidate | None:
    """An entry that is missing, damaged or no longer meets the request is searched for again."""
    try:
        circuit = circuit_from_dict(read_json(_path(request)))
    except InputError:
        return None
    allowed = all(layer.gate in request.gates for layer in circuit.layers)
    too_deep = request.layers is not None and len(circuit.layers) > request.layers
    if circuit.n_ions != request.target.n_ions or too_deep or not allowed:
        return None
    candidate = Candidate.judge(circuit, request)
    return candidate if candidate.infidelity <= request.infidelity else None


def keep_in_cache(request: Request, circuit: Circuit) -> None:
    try:
        save_circuit(circuit, _path(request))
    except StorageError:
        notice(f"Cannot write to the cache in {cache_folder()}. Set DICKE_LAB_CACHE to a writable folder.")
        return
    # Another search may be tidying up at the same moment.
    with contextlib.suppress(OSError):
        entries = sorted(cache_folder().glob("design-*.json"), key=lambda path: path.stat().st_mtime)
        for old in entries[:-MAX_ENTRIES]:
            old.unlink()


def _path(request: Request) -> Path:
    """Named by everything that the search reads."""
    trap = request.trap
    noise = [trap.noise.t2_s, trap.noise.intensity] if request.objective == "noise" else None
    inputs = [__version__, request.options(), trap.gate.kind, asdict(durations(trap)), noise]
    digest = hashlib.sha256(json.dumps(inputs).encode() + request.target.amplitudes.tobytes())
    return cache_folder() / f"design-{digest.hexdigest()[:32]}.json"

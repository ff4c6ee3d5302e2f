"""A circuit from a user's file: one of ours, or angles found elsewhere."""

import re
from dataclasses import replace

import numpy as np

from dicke_lab.design.angle_table import angles_from_text, names_angles
from dicke_lab.design.circuit import Circuit, Layer
from dicke_lab.design.circuit_document import circuit_from_dict
from dicke_lab.errors import InputError, notice
from dicke_lab.files.documents import looks_like_json, parse_json
from dicke_lab.files.table import LARGEST_RADIANS
from dicke_lab.files.text import PathLike, read_text
from dicke_lab.limits import MAX_DOCUMENT_BYTES, MAX_LAYERS, check_ions, whole_number
from dicke_lab.spin.target_file import TargetLike, load_target


def load_circuit(path: PathLike, *, target: TargetLike | None = None, n_ions: int | None = None) -> Circuit:
    """A circuit file, or a table of the paper's angles.

    `target` takes the place of the stored one. It or `n_ions` gives N for a table that does not.
    """
    text, source = read_text(path, MAX_DOCUMENT_BYTES), str(path)
    goal = None if target is None else load_target(target)
    if _is_document(text):
        circuit = circuit_from_dict(parse_json(text, source), source)
        _check_radians(circuit, source)
    else:
        circuit = _from_angles(text, source, n_ions if n_ions is not None or goal is None else goal.n_ions)
    if n_ions not in (None, circuit.n_ions):
        raise InputError(
            f"{source} is for {circuit.n_ions} ions, not {n_ions}. Leave the number out, or match it."
        )
    if goal is None:
        return circuit
    goal.check_ions(circuit.n_ions, source)
    return replace(circuit, target=goal)


def holds_circuit(path: PathLike) -> bool:
    """Whether a file is meant as a circuit, and not as a target's amplitudes."""
    text = read_text(path, MAX_DOCUMENT_BYTES)
    return _is_document(text) or names_angles(text)


def _is_document(text: str) -> bool:
    return looks_like_json(text) and bool(
        re.search(r'"\s*(format|layers|initial)\s*"\s*:', text, re.IGNORECASE)
    )


def _from_angles(text: str, source: str, n_ions: int | None) -> Circuit:
    angles, stated = angles_from_text(text, source)
    if stated is None and n_ions is None:
        raise InputError(
            f"{source} does not say how many ions it is for. Add a line 'n_ions = 9' above its header, "
            "or give its target to `dicke-lab convert`."
        )
    whole_number(f"The number of layers in {source}", len(angles) // 3, 0, MAX_LAYERS)
    layers = tuple(Layer(twist, ry, rz) for twist, ry, rz in np.reshape(angles[2:], (-1, 3)).tolist())
    size = check_ions(n_ions if stated is None else stated)
    return Circuit(size, float(angles[0]), float(angles[1]), layers, provenance={"source": "imported"})


def _check_radians(circuit: Circuit, source: str) -> None:
    rotations = [
        circuit.polar,
        circuit.azimuth,
        *(a for layer in circuit.layers for a in (layer.ry, layer.rz)),
    ]
    if (largest := max(map(abs, rotations))) > LARGEST_RADIANS:
        notice(f"{source} rotates by {largest:g} radians, above 4π. If its angles are degrees, convert them.")

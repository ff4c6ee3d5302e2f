"""A circuit from a user's file."""

from dicke_lab.design.circuit import Circuit
from dicke_lab.design.circuit_document import circuit_from_dict
from dicke_lab.files.documents import read_json
from dicke_lab.files.text import PathLike


def load_circuit(path: PathLike) -> Circuit:
    return circuit_from_dict(read_json(path), str(path))

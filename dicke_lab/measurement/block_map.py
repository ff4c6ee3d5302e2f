"""From the J blocks of a PI state to its coefficients c[lm, L] (see harmonics.py), and back.

Blocks travel as one array of shape (blocks, N+1, N+1), each padded with zeros after its last row and column.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from dicke_lab.arrays import Complex, Real
from dicke_lab.measurement.harmonics import count_polynomials, ranks, tensor_diagonals
from dicke_lab.spin.blocks import PIState, block_sizes


class BlockMap:
    """Two sparse steps: each block to its multipoles x[lm, block], then one small matrix for each rank l."""

    def __init__(self, n_ions: int) -> None:
        self.n_ions = n_ions
        self.sizes = block_sizes(n_ions)
        self.shape = (len(self.sizes), n_ions + 1, n_ions + 1)
        self._multipoles = self._multipole_matrix()
        self._overlaps = [self._overlap(rank) for rank in range(n_ions + 1)]
        self._mixing = self._mixing_matrix()
        self._multipoles_back, self._mixing_back = self._multipoles.T.tocsr(), self._mixing.T.tocsr()

    def coefficients(self, blocks: Complex) -> Real:
        flat = np.ascontiguousarray(blocks).reshape(-1).view(float)
        return (self._mixing @ (self._multipoles @ flat)).reshape(-1, self.n_ions + 1)

    def operator(self, coefficients: Real) -> Complex:
        """The blocks of the operator whose expectation is Σ coefficients · c: the adjoint map."""
        return self._hermitian(self._mixing_back @ coefficients.reshape(-1))

    def invert(self, coefficients: Real) -> Complex:
        """The blocks that have these coefficients."""
        multipoles = np.zeros((len(coefficients), len(self.sizes)))
        for rank, overlap in enumerate(self._overlaps):
            rows, present = slice(rank**2, (rank + 1) ** 2), (self.n_ions - rank) // 2 + 1
            square = overlap[rank::2, :present]
            multipoles[rows, :present] = np.linalg.solve(square, coefficients[rows, rank::2].T).T
        return self._hermitian(multipoles.reshape(-1))

    def spectrum(self, blocks: Complex) -> tuple[float, float]:
        """The least and the greatest eigenvalue."""
        values = np.concatenate([np.linalg.eigvalsh(block) for block in self.state(blocks).blocks])
        return float(values.min()), float(values.max())

    def state(self, blocks: Complex) -> PIState:
        return PIState(tuple(block[:size, :size] for block, size in zip(blocks, self.sizes, strict=True)))

    def padded(self, state: PIState) -> Complex:
        blocks = np.zeros(self.shape, dtype=complex)
        for padded, block in zip(blocks, state.blocks, strict=False):
            padded[: len(block), : len(block)] = block
        return blocks

    def _hermitian(self, multipoles: Real) -> Complex:
        upper = (self._multipoles_back @ multipoles).view(complex).reshape(self.shape)
        return (upper + upper.conj().transpose(0, 2, 1)) / 2

    def _multipole_matrix(self) -> sparse.csr_matrix:
        """x = tr(ρ T_l0), √2 Re tr(ρ T_lm) and √2 Im tr(ρ T_lm), from the upper triangle of ρ."""
        n_blocks, width, _ = self.shape
        rows, columns, values = [], [], []
        for block, size in enumerate(self.sizes):
            for m in range(size):
                rank, entry = np.indices((size - m, size - m)).reshape(2, -1)
                for imaginary in (0, 1) if m else (0,):
                    harmonic = (rank + m) ** 2 + (2 * m - 1 + imaginary if m else 0)
                    rows.append(harmonic * n_blocks + block)
                    columns.append(2 * ((block * width + entry) * width + entry + m) + imaginary)
                    values.append(tensor_diagonals(size, m).reshape(-1) * (2**0.5 if m else 1))
        return sparse.csr_matrix(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            shape=(width**2 * n_blocks, 2 * n_blocks * width**2),
        )

    def _mixing_matrix(self) -> sparse.csr_matrix:
        n_blocks, width, _ = self.shape
        table = np.array(self._overlaps)[ranks(self.n_ions)]
        harmonic, order, block = np.nonzero(table)
        return sparse.csr_matrix(
            (table[harmonic, order, block], (harmonic * width + order, harmonic * n_blocks + block)),
            shape=(width**3, width**2 * n_blocks),
        )

    def _overlap(self, rank: int) -> Real:
        """c[lm, L] = Σ_block overlap[L, block] · x[lm, block]."""
        polynomials = count_polynomials(self.n_ions)[rank::2]
        overlap = np.zeros((self.n_ions + 1, len(self.sizes)))
        for block, size in enumerate(self.sizes):
            if rank < size:
                overlap[rank::2, block] = (
                    polynomials[:, block : block + size] @ tensor_diagonals(size, 0)[rank]
                )
        return overlap / np.sqrt(2 * rank + 1)


@lru_cache(maxsize=4)
def block_map(n_ions: int) -> BlockMap:
    return BlockMap(n_ions)

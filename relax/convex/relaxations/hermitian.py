"""Hermitian blocks, as the real ones that a conic solver takes."""

import numpy as np
import scipy.sparse as sp


def real_form(matrix: sp.csr_array, blocks: int, order: int) -> sp.csr_array:
    """Map to ``[[Re W, -Im W], [Im W, Re W]]``, which is semidefinite exactly when ``W`` is."""
    size = matrix.shape[0]
    entry = np.arange(size).reshape(blocks, order, order)
    rows = np.block([[entry, entry + 2 * size], [entry + size, entry]]).ravel()
    return sp.vstack([matrix.real, matrix.imag, -matrix.imag], format="csr")[rows]

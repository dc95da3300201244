"""Matrices in which every stratum has a copy of the same columns."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.numerics.matrices import Matrix, dense
from bayes_ic.parameters.blocks import Sizes, places_of

#: Beyond this many numbers, nearly all of them zeros, a matrix is kept sparse.
_DENSE = 1 << 17


def stratum_copies(strata: int, columns: Mapping[str, Array]) -> tuple[Matrix, dict[str, int]]:
    """The matrix, and the sizes of those of its blocks that are not empty.

    Rows go stratum by stratum. Columns go block by block, and within each by stratum.
    """
    sizes = {name: strata * own.shape[1] for name, own in columns.items() if own.size}
    if strata == 1 or strata**2 * sum(own.size for own in columns.values()) <= _DENSE:
        return np.hstack([np.kron(np.eye(strata), own) for own in columns.values()]), sizes
    copies = [sparse.kron(sparse.eye_array(strata), columns[name], "csr") for name in sizes]
    return sparse.csr_array(sparse.hstack(copies)), sizes


def one_copy(matrix: Matrix, sizes: Sizes, strata: int) -> dict[str, Array]:
    """The columns from which ``stratum_copies`` makes this matrix; none, if it is of another form.

    Files of format 1 have other forms, since they do not tell their blocks apart.
    """
    if not sizes or any(size % strata for size in sizes.values()):
        return {}
    top = matrix[: matrix.shape[0] // strata]
    columns = {
        name: dense(top[:, place.start : place.start + sizes[name] // strata])
        for name, place in places_of(sizes).items()
    }
    return {} if (stratum_copies(strata, columns)[0] != matrix).sum() else columns


def widths(columns: Mapping[str, Array]) -> dict[str, int]:
    return {name: own.shape[1] for name, own in columns.items()}


def on_diagonal(first: Matrix, second: Matrix) -> Matrix:
    """Dense if the first is."""
    both = sparse.block_diag([sparse.csr_array(first), sparse.csr_array(second)], "csr")
    return both.toarray() if isinstance(first, np.ndarray) else both

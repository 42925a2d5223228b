"""Find the distinct rows of a matrix. Every match of hashes is verified against the values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.columns import Factor
from skpharmaco.timeline.keys import blocks

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: Fibonacci hashing.
_MOST_BITS = 20
_MAX_PATTERN_TABLE = 1 << 22
_ROUNDS = 4
_SAMPLE = 1 << 14

Rows = Ints | slice


def rows_repeat(columns: Sequence[NDArray[Any]]) -> bool:
    """Judge from a sample whether there are far fewer distinct rows than rows."""
    n_rows = len(columns[0])
    hashes = _hash_columns(columns, slice(0, n_rows, n_rows // _SAMPLE + 1))
    return len(np.unique(hashes)) < len(hashes) / 2


def pool_columns(columns: Sequence[NDArray[Any]]) -> tuple[Ints, Ints]:
    """Number the distinct rows; return each row's number, and one row for each number."""
    hashes = np.empty(len(columns[0]))
    for rows in blocks(len(hashes), 1 << 14):
        hashes[rows] = _hash_columns(columns, rows)

    def differ(rows: Rows, examples: Ints, number: Ints) -> Mask:
        unlike = np.zeros(len(number), dtype=bool)
        pairs = [(column[rows], column[examples]) for column in columns]
        for block in blocks(len(number), 1 << 14):
            own = number[block].astype(np.intp)
            for values, distinct in pairs:
                unlike[block] |= values[block] != distinct.take(own)
        return unlike

    return _pool(hashes, differ)


def pool_sparse(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """As `pool_columns`, for the rows of a sparse matrix."""

    def differ(rows: Rows, examples: Ints, number: Ints) -> Mask:
        own = matrix if isinstance(rows, slice) else matrix[rows]
        example, starts = examples.take(number), own.indptr[:-1]
        sizes = np.diff(own.indptr)
        unlike = sizes != np.diff(matrix.indptr).take(example)
        cells = np.repeat(matrix.indptr.take(example) - starts, sizes) + np.arange(own.nnz)
        wrong = own.indices != matrix.indices.take(cells, mode="clip")
        wrong |= own.data != matrix.data.take(cells, mode="clip")
        unlike[np.searchsorted(starts, np.flatnonzero(wrong), side="right") - 1] = True
        return unlike

    return _pool(matrix @ _weights(matrix.shape[1]), differ)


def pool_factors(factors: Sequence[Factor], n_rows: int) -> tuple[Ints, Ints]:
    """As `pool_columns`. Levels combine into exact codes, so these need no hash."""
    code: Ints = np.zeros(n_rows, dtype=np.int32)
    n_codes = 1
    for factor in factors:
        n_levels = len(factor.term_of_level)
        if n_codes * n_levels > _MAX_PATTERN_TABLE:
            code, examples = _renumber(code, n_codes)
            code, n_codes = code.astype(np.int64), len(examples)
        code *= n_levels
        code += factor.level
        n_codes *= n_levels
    return _renumber(code, n_codes)


def _renumber(code: Ints, n_codes: int) -> tuple[Ints, Ints]:
    if n_codes > _MAX_PATTERN_TABLE:
        _, examples, number = np.unique(code, return_index=True, return_inverse=True)
        return number, examples
    example = np.full(n_codes, -1)
    for rows in blocks(len(code)):
        example[code[rows]] = np.arange(rows.start, rows.stop)
    return (np.cumsum(example >= 0, dtype=np.int32) - 1)[code], example[example >= 0]


def _weights(n_columns: int) -> Floats:
    return np.random.default_rng(0).uniform(1, 2, n_columns)


def _hash_columns(columns: Sequence[NDArray[Any]], rows: slice) -> Floats:
    weights = _weights(len(columns))
    hashes = columns[0][rows] * weights[0]
    for column, weight in zip(columns[1:], weights[1:], strict=True):
        hashes += column[rows] * weight
    return np.asarray(hashes, dtype=float)


def _pool(hashes: Floats, differ: Callable[[Rows, Ints, Ints], Mask]) -> tuple[Ints, Ints]:
    """Rows that share a slot with an unlike row try again, and in the end stay unpooled."""
    pattern = np.empty(len(hashes), dtype=np.int32)
    found: list[Ints] = []
    pending: Ints | None = None
    keys = hashes.view(np.uint64)
    for _ in range(_ROUNDS):
        keys *= _MIXER
        examples, number = _by_slot(keys)
        rows = slice(None) if pending is None else pending
        examples = examples if pending is None else pending[examples]
        unlike = np.flatnonzero(differ(rows, examples, number))
        pattern[rows] = number + sum(map(len, found))
        found.append(examples)
        pending, keys = unlike if pending is None else pending[unlike], keys[unlike]
        if len(pending) == 0:
            return pattern, np.concatenate(found)
        keys ^= keys >> np.uint64(29)
    pattern[pending] = sum(map(len, found)) + np.arange(len(keys))
    return pattern, np.concatenate([*found, np.asarray(pending)])


def _by_slot(keys: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """Return one position for each slot in use, and the number of each key's slot."""
    bits = min(len(keys).bit_length() + 4, _MOST_BITS)
    slot = (keys >> np.uint64(64 - bits)).view(np.int64)
    example = np.full(1 << bits, -1, dtype=np.int32)
    example[slot] = np.arange(len(keys), dtype=np.int32)
    used = example >= 0
    return example[used], (np.cumsum(used, dtype=np.int32) - 1).take(slot)

"""Notices a source that gives other rows on a later pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_npq._base.errors import RoundedDifferentlyError, source_changed
from polars_npq._rows.rows import Batch

# An odd constant whose bits are well mixed: 2**64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# The upper half of a float's bits has its first six digits or so.
_HALF_BITS = np.uint64(32)
_ROUND_UP = np.uint64(1 << 31)
# A fingerprint is one integer, so that fingerprints can be summed. It is
#     rough hash + exact hash * _APART + number of rows * _APART**2,
# where no sum of hashes is large enough to reach the next term.
_APART = 1 << 128
# A batch's hashes wrap around, so sums over other batches agree only modulo this.
_MODULUS = 1 << 64


def fingerprint(batch: Batch) -> int:
    """Return a number that adds up over batches, whatever the order of their rows.

    Its rough hash is of whole rows, with floats rounded to six digits. Its exact hash
    is of the floats alone, with every bit.
    """
    row_hashes = batch.group.astype(np.uint64) + _MIXER
    exact = 0
    for array in batch.columns.values():
        bits = array.view(np.uint64)
        if array.dtype.kind == "f":
            # The sum of the squares of the bits, taken as integers.
            exact += int(np.einsum("i,i->", bits, bits))
            bits = bits + _ROUND_UP
            bits >>= _HALF_BITS
        row_hashes ^= bits
        row_hashes *= _MIXER
        row_hashes ^= row_hashes >> _HALF_BITS
    return int(row_hashes.sum()) + exact * _APART


def row_count_term(n_rows: int) -> int:
    """Return the term of a fingerprint that counts the source's rows, used or not."""
    return n_rows * _APART**2


@dataclass
class Checksum:
    """Remembers the first whole pass, and raises if a later one differs."""

    # How many rows the inventory of keys and labels saw, if there was one.
    n_rows: int | None = None
    # The rough and the exact hash of the first pass.
    first: tuple[int, int] | None = None

    def confirm(self, total: int) -> None:
        """Check the summed fingerprints of a whole pass."""
        n_rows, hashes = divmod(total, _APART**2)
        exact, rough = divmod(hashes, _APART)
        exact %= _MODULUS
        rough %= _MODULUS
        if self.first is None:
            self.first = (rough, exact)
        first_rough, first_exact = self.first
        if rough != first_rough or self.n_rows not in (None, n_rows):
            raise source_changed()
        if exact != first_exact:
            raise RoundedDifferentlyError

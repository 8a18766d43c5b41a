"""Quadratic forms of sparse rows in a matrix that is known a few columns at a time."""

from __future__ import annotations

from spfuse._kernels.jit import kernel
from spfuse._util.arrays import Floats, Ints


@kernel
def add_forms(
    start: Ints, column: Ints, entry: Floats, slot: Ints, inverse: Floats, form: Floats
) -> None:
    """For each CSR row a, add ``a[j] * inverse[slot[k], j] * a[k]`` over all j and k to ``form``.

    Columns k whose ``slot`` is not a row of ``inverse`` are left for another call.
    """
    for i in range(len(form)):
        for k in range(start[i], start[i + 1]):
            s = slot[column[k]]
            if 0 <= s < len(inverse):
                for j in range(start[i], start[i + 1]):
                    form[i] += entry[j] * inverse[s, column[j]] * entry[k]

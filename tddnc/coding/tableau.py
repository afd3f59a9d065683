"""Gauss-Jordan elimination in place, one equation at a time, over any field of characteristic 2.

Each column of the tableau is a slot for one lost packet. Row `r` gives the packet of column `pivots[r]` as a
combination of what the slots hold: the right-hand side of an equation where the column is a pivot, and the packet
itself elsewhere. Once no slot is free, the tableau times the slots is therefore the solution.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Symbols = NDArray[Any]
Pivots = NDArray[np.uint16]
MultiplyAdd = Callable[[Symbols, Symbols, Symbols], None]

DEPENDENT = -1


def exchange(
    tableau: Symbols, pivots: Pivots, taken: Bytes, *, multiply_add: MultiplyAdd, reciprocal: Callable[[int], int]
) -> int:
    """Solve the equation in the last row for a column that is not `taken`, and substitute it in the rows above.

    `pivots` has the columns of those rows. Returns the new pivot, or DEPENDENT if the equation says nothing new.
    """
    solved, equation = tableau[:-1], tableau[-1:]
    factors = equation.take(pivots, axis=1)
    equation[0, pivots] = 0
    multiply_add(equation, factors, solved)

    candidates = np.flatnonzero((equation[0] != 0) & (taken == 0))
    if not len(candidates):
        return DEPENDENT
    # Originals are sent in rising order, so the highest column is the last that a late one will claim.
    pivot = int(candidates[-1])

    scale = np.array([[reciprocal(int(equation[0, pivot]))]], tableau.dtype)
    unscaled = equation.copy()
    unscaled[0, pivot] = 1
    equation[:] = 0
    multiply_add(equation, scale, unscaled)

    factors = solved[:, pivot : pivot + 1].copy()
    solved[:, pivot] = 0
    multiply_add(solved, factors, equation)
    return pivot

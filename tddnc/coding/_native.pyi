"""GF(2^8) in C. Every array is C-contiguous, and one that is written overlaps no other."""

from tddnc.coding.tableau import Bytes, Pivots

def paths() -> tuple[str, ...]:
    """The instruction sets that this CPU runs, fastest first. `path` below is a position in this tuple."""

def multiply_add(path: int, out: Bytes, coefficients: Bytes, rows: Bytes, /) -> None:
    """Add the matrix product of `coefficients` [R, K] and `rows` [K, P] to `out` [R, P]."""

def exchange(path: int, tableau: Bytes, pivots: Pivots, taken: Bytes, /) -> int:
    """One step of elimination: see `tableau.exchange`."""

def fill_seeded(out: Bytes, first_index: int, /) -> None:
    """Fill `out` [count, M] with the seeded vectors of consecutive indices, as docs/coding.md specifies them."""

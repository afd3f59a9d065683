"""Recovers a block from any packets that span it, and knows after each one how many more it needs.

The block has one slot for each packet. An original lies in its own slot, and a coded payload in that of the lost
packet that its equation was solved for. Only coefficients are eliminated on arrival; payloads wait for `decode`.
"""

import numpy as np
from numpy.typing import NDArray

from tddnc.coding.fields import Field, vector_bytes
from tddnc.coding.tableau import DEPENDENT, Bytes, Symbols
from tddnc.coding.vectors import check_block, seeded_vectors
from tddnc.errors import UsageError

BytesLike = bytes | bytearray | memoryview | Bytes

# What a slot holds.
_FREE, _ORIGINAL, _CODED = 0, 1, 2

_FIRST_TABLEAU_ROWS = 16
# `decode` gathers slots in slabs of this size rather than copy the block.
_SLAB_BYTES = 1 << 19


class Decoder:
    """Collects the packets of one block, in any order and with any duplicates. `missing` is M minus their rank."""

    def __init__(self, packets: int, payload_bytes: int, field: Field) -> None:
        check_block(packets, payload_bytes, field)
        self.missing = packets
        self._packets = packets
        self._payload_bytes = payload_bytes
        self._field = field
        self._block = np.empty((packets, payload_bytes), np.uint8)
        self._block_bytes = self._block.ravel().data  # A memoryview copies a packet faster than numpy does.
        self._slots = bytearray(packets)
        self._equations: _Equations | None = None

    def add_indexed(self, index: int, payload: BytesLike) -> None:
        """Add the original `index` if that is below M, and otherwise a packet with that index's seeded vector."""
        payload_bytes = self._payload_bytes
        if len(payload) != payload_bytes:
            raise _wrong_length("payload", len(payload), payload_bytes)
        if not 0 <= index < self._packets:
            self._add_coded(seeded_vectors(index, 1, self._packets, self._field)[0], payload)
        elif self._slots[index] == _FREE or self._vacate(index):
            # Nearly every packet ends here, so this spares it the call of a method.
            start = index * payload_bytes
            self._block_bytes[start : start + payload_bytes] = payload  # type: ignore[assignment]
            self._slots[index] = _ORIGINAL
            self.missing -= 1

    def add_originals(self, first_index: int, payloads: Bytes) -> None:
        """Add consecutive originals, one a row."""
        count, payload_bytes = payloads.shape
        end = first_index + count
        if payload_bytes != self._payload_bytes:
            raise _wrong_length("payload", payload_bytes, self._payload_bytes)
        if first_index < 0 or end > self._packets:
            raise UsageError(f"originals run from 0 to {self._packets - 1}, not {count} from {first_index}")
        if self._slots.count(_FREE, first_index, end) == count:
            self._block[first_index:end] = payloads
            self._slots[first_index:end] = bytes([_ORIGINAL]) * count
            self.missing -= count
        else:
            for index, payload in enumerate(payloads, first_index):
                self.add_indexed(index, payload)

    def add_explicit(self, vector: BytesLike, payload: BytesLike) -> None:
        """Add a packet with a packed coefficient vector."""
        if len(payload) != self._payload_bytes:
            raise _wrong_length("payload", len(payload), self._payload_bytes)
        if len(vector) != (wanted_bytes := vector_bytes(self._field.bits, self._packets)):
            raise _wrong_length("vector", len(vector), wanted_bytes)
        self._add_coded(self._field.unpack(np.frombuffer(vector, np.uint8)[None])[0], payload)

    def decode(self) -> Bytes:
        """The [M, P] block. Packets added meanwhile change nothing, so this may run in another thread."""
        if self.missing:
            raise UsageError(f"the block cannot be decoded yet; add {self.missing} more independent packets")
        equations, self._equations = self._equations, None
        if equations is not None and equations.rank:
            coded = equations.coded_slots()
            if len(equations.known):
                sums = self._field.unpack(self._block.take(coded, axis=0))
                self._combine(sums, np.array(equations.known_coefficients), equations.known)
                self._block[coded] = self._field.pack(sums)
            payload_symbols = self._payload_bytes * 8 // self._field.bits
            recovered: Symbols = np.zeros((len(coded), payload_symbols), self._field.dtype)
            self._combine(recovered, equations.tableau[: equations.rank], equations.lost)
            self._block[coded] = self._field.pack(recovered)
        return self._block

    def _add_coded(self, vector: Symbols, payload: BytesLike) -> None:
        if not self.missing:
            return
        if self._equations is None:
            self._equations = _Equations(self._slots, self._field)
        slot = self._equations.add(vector)
        if slot != DEPENDENT:
            self._store_coded(slot, payload)
            self.missing -= 1

    def _vacate(self, index: int) -> bool:
        """Move a coded payload out of the slot of a late original. False if that original is nothing new."""
        if not self.missing or self._slots[index] == _ORIGINAL or self._equations is None:
            return False
        slot = self._equations.move(index)
        if slot != DEPENDENT:
            self._store_coded(slot, self._block[index])
        return slot != DEPENDENT

    def _store_coded(self, slot: int, payload: BytesLike) -> None:
        start = slot * self._payload_bytes
        self._block_bytes[start : start + self._payload_bytes] = payload  # type: ignore[assignment]
        self._slots[slot] = _CODED

    def _combine(self, out: Symbols, coefficients: Symbols, slots: NDArray[np.intp]) -> None:
        """Add to `out` the given combinations of `slots`."""
        step = 1 + _SLAB_BYTES // (1 + self._payload_bytes)
        for first in range(0, len(slots), step):
            rows = self._field.unpack(self._block.take(slots[first : first + step], axis=0))
            self._field.multiply_add(out, np.ascontiguousarray(coefficients[:, first : first + step]), rows)


class _Equations:
    """The coefficients of a block's independent coded packets, one a row.

    The tableau spans the slots that were free when the first of them came. The coefficients of the other, `known`
    slots play no part in the rank and are kept as they arrived.
    """

    def __init__(self, slots: bytearray, field: Field) -> None:
        self._field = field
        self._slots = np.frombuffer(slots, np.uint8)  # A view: it follows the decoder's changes.
        self.known = self._slots.nonzero()[0]
        self.lost = (self._slots == _FREE).nonzero()[0]
        self.rank = 0
        self.known_coefficients: list[Symbols] = []
        self.tableau: Symbols = np.empty((_FIRST_TABLEAU_ROWS, len(self.lost)), field.dtype)
        self._pivots = np.empty(len(self.lost), np.uint16)

    def coded_slots(self) -> NDArray[np.intp]:
        """Where the payload of each row lies."""
        slots: NDArray[np.intp] = self.lost[self._pivots[: self.rank]]
        return slots

    def add(self, vector: Symbols) -> int:
        """Take in an equation. Returns the free slot for its payload, or DEPENDENT."""
        pivot = self._solve(vector[self.lost])
        if pivot == DEPENDENT:
            return DEPENDENT
        self._pivots[self.rank] = pivot
        self.known_coefficients.append(vector.take(self.known))
        self.rank += 1
        return int(self.lost[pivot])

    def move(self, slot: int) -> int:
        """Take in the original of a slot that holds a coded payload. Returns that payload's new slot, or DEPENDENT."""
        column = self.lost.searchsorted(slot)
        pivot = self._solve(self.lost == slot)
        if pivot == DEPENDENT:
            return DEPENDENT
        # As an equation, the original would lie in the new pivot's slot. Swapping the two slots takes it home,
        # where it needs no row, so late originals never make the tableau grow.
        row = (self._pivots[: self.rank] == column).argmax()
        self.tableau[row] = self.tableau[self.rank]
        self.tableau[: self.rank, [column, pivot]] = self.tableau[: self.rank, [pivot, column]]
        self._pivots[row] = pivot
        return int(self.lost[pivot])

    def _solve(self, equation: Symbols) -> int:
        rank = self.rank
        if rank == len(self.tableau):
            grown: Symbols = np.empty((min(2 * rank, len(self.lost)), len(self.lost)), self._field.dtype)
            grown[:rank] = self.tableau
            self.tableau = grown
        self.tableau[rank] = equation
        return self._field.exchange(self.tableau[: rank + 1], self._pivots[:rank], self._slots[self.lost])


def _wrong_length(name: str, got_bytes: int, wanted_bytes: int) -> UsageError:
    return UsageError(f"a {name} of this block must have {wanted_bytes} bytes, not {got_bytes}")

"""Makes coded payloads: linear combinations of a block's packets."""

from random import Random

import numpy as np

from tddnc.coding.fields import Field, vector_bytes
from tddnc.coding.tableau import Bytes
from tddnc.coding.vectors import check_block, seeded_vectors
from tddnc.errors import UsageError


class Encoder:
    """Codes one block of [M, P] packets. Over GF(2^8) it reads a contiguous block in place."""

    def __init__(self, packets: Bytes, field: Field) -> None:
        check_block(len(packets), packets.shape[1], field)
        self._field = field
        self._packets = len(packets)
        self._vector_bytes = vector_bytes(field.bits, len(packets))
        self._symbols = field.unpack(np.ascontiguousarray(packets))

    def seeded(self, first_index: int, count: int) -> Bytes:
        """The [count, P] payloads of consecutive compact indices, which start at M."""
        return self.explicit(seeded_vectors(first_index, count, self._packets, self._field))

    def random_vectors(self, count: int, rng: Random) -> Bytes:
        """Packed vectors, one a row, with every coefficient uniform over the field."""
        drawn = bytearray(rng.randbytes(count * self._vector_bytes))
        vectors = np.frombuffer(drawn, np.uint8).reshape(count, self._vector_bytes)
        if spare_bits := -self._packets * self._field.bits % 8:
            vectors[:, -1] &= 256 - (1 << spare_bits)
        return vectors

    def explicit(self, vectors: Bytes) -> Bytes:
        """The [count, P] payloads of packed vectors."""
        if vectors.shape[1:] != (self._vector_bytes,):
            raise UsageError(f"vectors must be rows of {self._vector_bytes} bytes, not of shape {vectors.shape}")
        field = self._field
        return field.pack(field.product(field.unpack(vectors)[:, : self._packets], self._symbols))

"""The fast path for datagrams that the kernel hands over together: is this a run of consecutive originals?"""

import numpy as np
from numpy.typing import NDArray

from tddnc.protocol.frames import COMPACT_HEADER_BYTES, SEQUENCE_NUMBERS, Data, MalformedFrame, parse


def original_run(data: memoryview, datagram_bytes: int) -> tuple[Data, NDArray[np.uint8]] | None:
    """The run's last frame and all its payloads, or None if the datagrams must be read one by one."""
    count, rest = divmod(len(data), datagram_bytes)
    if rest or count < 4:
        return None
    try:
        first, last = parse(data[:datagram_bytes]), parse(data[-datagram_bytes:])
    except MalformedFrame:
        return None
    if not (isinstance(first, Data) and isinstance(last, Data) and isinstance(last.vector, int)):
        return None
    if first.rush or last.vector >= last.packets or (last.sequence - first.sequence) % SEQUENCE_NUMBERS != count - 1:
        return None
    rows = np.frombuffer(data, np.uint8).reshape(count, datagram_bytes)
    words = rows[:, :COMPACT_HEADER_BYTES].copy().view(">u2").astype(np.uint16)
    words[:, 1] = np.bitwise_xor.reduce(words, axis=1)
    words[:, 5] += np.arange(count, 0, -1, dtype=np.uint16)
    # With the session in place of the tag and the index levelled, only pace and countdown may differ.
    if ((words ^ words[-1]) & _SHARED_BITS).any() or last.vector < count - 1:
        return None
    return last, rows[:, COMPACT_HEADER_BYTES:]


_SHARED_BITS = np.array([0xFE00, 0xFFFF, 0xFFFF, 0xFFFF, 0xF000, 0xFFFF], np.uint16)

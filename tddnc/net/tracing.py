"""Saves a sender's trace. Events are kept in memory and written between transfers, off the loop."""

import os
import time
from collections import deque
from dataclasses import replace

from tddnc.errors import LocalError
from tddnc.protocol.trace import TraceEvent, event_line, header_line


class TraceFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._start_s = path, time.monotonic()
        self._events: deque[TraceEvent] = deque()
        self.add = self._events.append
        self._write("w", header_line(time.time()))

    def flush(self) -> None:
        events = [self._events.popleft() for _ in range(len(self._events))]
        shifted = (replace(e, start_s=e.start_s - self._start_s, end_s=e.end_s - self._start_s) for e in events)
        self._write("a", "".join(map(event_line, shifted)))

    def _write(self, mode: str, text: str) -> None:
        try:
            with open(self._path, mode, encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise LocalError(f"cannot write the trace {self._path}: {error.strerror}; choose another path") from None

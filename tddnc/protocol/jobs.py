"""Slow work that an endpoint hands to its driver: reading, decoding, saving, building tables."""

from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Job(Generic[T]):
    """The driver calls `run` on any thread, and afterwards `finish` on the endpoint's own."""

    def __init__(self, work: Callable[[], T], done: Callable[[T], None], failed: Callable[[Exception], None]) -> None:
        self._work, self._done, self._failed = work, done, failed
        self._error: Exception | None = None

    def run(self) -> None:
        try:
            self._result = self._work()
        except Exception as error:
            self._error = error

    def finish(self) -> None:
        if self._error is None:
            self._done(self._result)
        else:
            self._failed(self._error)


Jobs = deque[Job[Any]]

"""Notices a transfer that is answered and yet gets nowhere."""

import math

_EMPTY_BURSTS = 3
_EMPTY_FRAMES_PER_POLL = 12
_STALLED_BURSTS = 64
_MAX_RESTARTS = 12


class Watchdog:
    def __init__(self) -> None:
        self._empty_bursts = self._empty_frames = self._polls = self._polls_answered = 0
        self._stalled_bursts = self._restarts = self._most_bytes = 0
        self._best = (0, -math.inf)

    def note_polls(self, frames: int) -> None:
        self._polls += frames

    def note_answer(self, counts: tuple[int, int] | None, to_poll: bool) -> None:
        """`counts` are the data frames sent and heard since the last report."""
        self._polls_answered += to_poll
        if counts is None:
            return
        sent, heard = counts
        if heard:
            self._empty_bursts = self._empty_frames = self._polls = self._polls_answered = 0
            self._stalled_bursts += 1
        else:
            self._empty_bursts += 1
            self._empty_frames += sent

    def note_state(self, confirmed_bytes: int, missing: int) -> None:
        if (confirmed_bytes, -missing) > self._best:
            self._best, self._stalled_bursts = (confirmed_bytes, -missing), 0
        if confirmed_bytes > self._most_bytes:
            self._most_bytes, self._restarts = confirmed_bytes, 0

    def large_frames_vanish(self) -> bool:
        """Whether polls get through while data, in far greater numbers, does not."""
        polls_per_answer = min(self._polls / max(1, self._polls_answered), 16)
        return self._empty_bursts >= _EMPTY_BURSTS and self._empty_frames >= _EMPTY_FRAMES_PER_POLL * polls_per_answer

    def stalled(self) -> bool:
        """Whether data keeps arriving and is never of use, as when every block is damaged."""
        return self._stalled_bursts >= _STALLED_BURSTS

    def may_restart(self) -> bool:
        self._empty_bursts = self._empty_frames = self._polls = self._polls_answered = self._stalled_bursts = 0
        self._best = (0, -math.inf)
        self._restarts += 1
        return self._restarts <= _MAX_RESTARTS

"""The sender's record of its turns: when each left the air, when its answer is overdue, and what an answer teaches."""

import math
from dataclasses import dataclass
from random import Random

from tddnc.protocol.belief import Belief, BurstSample
from tddnc.protocol.frames import BURST_NUMBERS, FRAME_COUNTS, Ack, Request

_UNTOLD_WAIT_S = 0.5
_SLACK_S = 0.015
_MAX_PAUSE_S = 60.0
_MAX_UNTOLD_PAUSE_S = 600.0
_MAX_SEARCHED_GUARD_S = 5.0
_UNREACHABLE_PAUSE_S = 1.0
_CHEAP_BYTES = 2000
_SLOWEST_BPS = 300.0
_GIVE_UP_S = 60.0
_GIVE_UP_TURNS = 30
_LONGEST_UNTOLD_RTT_S = 600.0


@dataclass(slots=True)
class Turn:
    """A burst or a train of polls, and the silence after it."""

    serial: int
    request: Request
    guard_s: float
    answer_bytes: int
    pace_bps: float | None
    is_poll: bool
    start_s: float = math.inf
    end_s: float = math.inf  # when it will have left the air
    frames: int = 0
    air_bytes: int = 0
    finished: bool = False
    answers: int = 0


class Turns:
    def __init__(self, belief: Belief, timeout_s: float | None, rng: Random) -> None:
        self._belief, self._timeout_s, self._rng = belief, timeout_s, rng
        self._log: dict[int, Turn] = {}
        self._serial = 0
        self.current: Turn | None = None
        self.last_burst: Turn | None = None
        self.silences = 0  # in a row
        self.unreachable = False
        self.air_free_s = self.talk_s = -math.inf
        self._overdue_from_s = self._fruitless_from_s = math.inf
        self._unanswered_bytes = 0
        self._frames_sent = self._frames_heard = 0  # since, and as of, the last report
        self._judged: Turn | None = None
        self._train: tuple[Turn, int, float] | None = None  # the answer last heard: its turn, copies left and time

    def begin(self, now_s: float, copies: int, answer_bytes: int, is_poll: bool) -> Turn:
        self._close_train()
        belief = self._belief
        guard_s, pause_s = belief.guard_s, self._pause_s(now_s)
        if is_poll and self.silences >= (3 if belief.guard.proven else 1):
            # Perhaps the answers come while this station is still deaf from talking. Ask for one later.
            searched_s = min((pause_s + self._answer_wait_s(copies, answer_bytes)) / 2, _MAX_SEARCHED_GUARD_S)
            guard_s = max(guard_s, belief.guard.enough_s, searched_s)
        patience_s = guard_s + 1.5 * (self._answer_wait_s(copies, answer_bytes) + pause_s)
        self._serial += 1
        request = Request(self._serial % BURST_NUMBERS, copies, patience_s)
        turn = Turn(self._serial, request, guard_s, answer_bytes, belief.rate.pace_bps, is_poll)
        self.current = self._log[request.burst] = turn
        if not is_poll:
            self.last_burst = turn
        return turn

    def note_sent(self, now_s: float, turn: Turn, frames: int, air_bytes: int) -> None:
        start_s = max(now_s, self.air_free_s)
        turn.start_s = min(turn.start_s, start_s)
        turn.end_s = self.air_free_s = start_s + air_bytes * 8 / (turn.pace_bps or math.inf)
        turn.frames += frames
        turn.air_bytes += air_bytes
        self._unanswered_bytes += air_bytes
        self._frames_sent += 0 if turn.is_poll else frames

    def finish(self, now_s: float, turn: Turn) -> float:
        """The turn's last frame is out. Returns when to stop listening."""
        turn.finished = True
        overdue_s = turn.end_s + turn.guard_s + self._answer_wait_s(turn.request.copies, turn.answer_bytes)
        # A pace above the known rate may leave a queue that has to drain first.
        overdue_s += (turn.end_s - turn.start_s) * self._belief.rate.gain
        self._overdue_from_s = min(self._overdue_from_s, overdue_s)
        self._fruitless_from_s = min(self._fruitless_from_s, overdue_s)
        jitter = self._rng.random() * 0.25 if self.silences or turn.is_poll else 0.0
        return overdue_s + (self._pause_s(now_s) + jitter * (overdue_s - turn.start_s)) * (1 + jitter)

    @property
    def give_up_s(self) -> float:
        if self._timeout_s is not None:
            return self._overdue_from_s + self._timeout_s
        belief = self._belief
        # A lossy link may need many turns for one answer.
        turns = _GIVE_UP_TURNS / ((1 - belief.loss) * (1 - belief.back.mean)) ** 0.5
        allowed_s = max(_GIVE_UP_S, turns * belief.turn_s)
        if not self.unreachable:
            allowed_s += _LONGEST_UNTOLD_RTT_S if belief.rtt_s is None else 0
            allowed_s += self._unanswered_bytes * 8 / _SLOWEST_BPS if belief.rate.rate_bps is None else 0
        return self._overdue_from_s + allowed_s

    @property
    def cheap_copies(self) -> int:
        """Copies of a poll that are harmless at any rate, because no burst can be queued ahead of them."""
        return 3 if self._belief.rate.rate_bps is None and self._unanswered_bytes < _CHEAP_BYTES else 1

    def next_inquiry_s(self, now_s: float) -> float:
        """When to ask a busy receiver again."""
        self._fruitless_from_s = min(self._fruitless_from_s, now_s)
        return now_s + self._belief.turn_s + self._pause_s(now_s)

    def refused_at(self, now_s: float) -> float:
        """The network itself has answered, so there is no round trip to sit out. Returns when to try again."""
        self._overdue_from_s = min(self._overdue_from_s, now_s)
        self._fruitless_from_s = min(self._fruitless_from_s, now_s)
        self.air_free_s = now_s
        return now_s + _SLACK_S + self._pause_s(now_s)

    def overlook(self, stopped_s: float) -> None:
        """Time in which this end could not ask is not held against the other."""
        self._overdue_from_s += stopped_s
        self._fruitless_from_s += stopped_s

    def silent_for_s(self, now_s: float) -> float:
        return now_s - self._overdue_from_s

    def note_progress(self) -> None:
        """Polls start again at their shortest interval."""
        self._fruitless_from_s = math.inf

    def note_life(self) -> None:
        self._overdue_from_s, self._unanswered_bytes, self.silences, self.unreachable = math.inf, 0, 0, False

    def reset(self) -> None:
        """A new session: nothing said so far will be answered."""
        self._log.clear()
        self.current = self.last_burst = self._train = None
        self._frames_sent = self._frames_heard = 0
        self.note_progress()

    def find(self, burst: int) -> Turn | None:
        return self._log.get(burst)

    def is_fresh(self, turn: Turn) -> bool:
        """Whether an answer to this turn accounts for every data frame sent."""
        return turn.finished and (self.last_burst is None or turn.serial >= self.last_burst.serial)

    def hear_copy(self, now_s: float, turn: Turn | None, copies_left: int, answer_bytes: int) -> None:
        """Stay silent until the receiver has finished repeating itself and can hear again."""
        belief = self._belief
        copy_s, missed = belief.air_s(answer_bytes), 0
        if self._train is not None and self._train[0] is turn and self._train[1] > copies_left:
            copy_s = max(copy_s, min((now_s - self._train[2]) / (self._train[1] - copies_left), belief.turn_s / 8))
        if turn is not None:
            missed = max(0, turn.request.copies - copies_left - turn.answers - 1)
            turn.answers += 1
            self._train = turn, copies_left, now_s
        # Copies missed at the train's head may mean a turnaround that nobody has told of. The far end has one too.
        deaf_s = missed * copy_s if belief.told.turnaround_s is None and turn and turn.answers == 1 else 0.0
        self.talk_s = now_s + copies_left * copy_s + belief.guard_s + deaf_s

    def learn(self, now_s: float, turn: Turn, ack: Ack, answer_bytes: int, counts: bool) -> tuple[int, int] | None:
        """Learn from the first answer heard to a turn. Returns the data frames sent and heard, if that is news."""
        belief, burst = self._belief, self.last_burst
        sent, heard = self._frames_sent, (ack.frames_heard - self._frames_heard) % FRAME_COUNTS
        news = counts and self.is_fresh(turn) and burst is not None and burst is not self._judged
        copy = max(1, turn.request.copies - ack.copies_left)

        def rtt_s() -> float:
            return (
                now_s
                - turn.end_s
                - turn.guard_s * (turn.is_poll or turn.pace_bps is not None)
                - copy * belief.air_s(answer_bytes)
            )

        timely = not (ack.early or ack.late)
        queued = False
        if news:
            assert burst is not None
            self._judged, self._frames_sent, self._frames_heard = burst, 0, ack.frames_heard
            # The count starts anew when the receiver takes up another address.
            if 0 < heard <= 2 * sent:
                share = burst.frames / sent
                sample = BurstSample(burst.frames, burst.air_bytes, burst.end_s - burst.start_s, bool(burst.pace_bps))
                delay_s = rtt_s() if timely and turn is burst else None
                queued = belief.learn_burst(sample, ack, max(1, round(min(heard, sent) * share)), delay_s)
                if burst.pace_bps is None and belief.rate.rate_bps:
                    self._replay_air(burst, belief.rate.rate_bps)
                if turn is burst:
                    belief.guard.heard_at_once()
                elif turn.guard_s > burst.guard_s and (heard > 1 or burst.pace_bps) and not queued:
                    belief.guard.heard_only_after(turn.guard_s)
        if ack.early and not ack.late:
            belief.bound_rtt(rtt_s(), now_s - turn.start_s)
        elif ack.late or (queued and belief.rate.pace_bps != turn.pace_bps):
            belief.bound_rtt(0.0, max(rtt_s(), 0.0))
        else:
            belief.learn_rtt(rtt_s())
        self.air_free_s = min(self.air_free_s, now_s) if turn is self.current else self.air_free_s
        return (sent, heard) if news else None

    def _replay_air(self, burst: Turn, rate_bps: float) -> None:
        """Now that the rate is known, work out when the first burst and the polls behind it really left the air."""
        free_s = -math.inf
        for turn in sorted(self._log.values(), key=lambda turn: turn.serial):
            if turn.serial >= burst.serial:
                turn.start_s = max(turn.start_s, free_s)
                turn.end_s = free_s = turn.start_s + turn.air_bytes * 8 / rate_bps
        self.air_free_s = free_s

    def _close_train(self) -> None:
        if self._train is not None:
            turn, self._train = self._train[0], None
            copies = turn.request.copies
            # The first copy heard tells nothing: without it there would be no sample.
            if copies > 1:
                worth = (1 - self._belief.correlation) / (1 + self._belief.correlation)
                self._belief.back.add(max(0, copies - turn.answers) * worth, (copies - (copies < 5) * 0.5) * worth)
            else:
                self._belief.back.add(0, 1)

    def _answer_wait_s(self, copies: int, answer_bytes: int) -> float:
        belief = self._belief
        rtt_s = belief.slow_rtt_s
        return (_UNTOLD_WAIT_S if rtt_s is None else 1.1 * rtt_s + _SLACK_S) + (copies + 1) * belief.air_s(answer_bytes)

    def _pause_s(self, now_s: float) -> float:
        """The back-off: a share of the time spent in vain, so an outage costs few polls and little delay."""
        belief = self._belief
        if self.unreachable:
            longest_s = _UNREACHABLE_PAUSE_S
        elif belief.rtt_s is None:
            longest_s = _MAX_UNTOLD_PAUSE_S
        else:
            longest_s = max(_MAX_PAUSE_S, belief.turn_s)
        # Silence is no news until it has lasted longer than the link's losses explain.
        both_ways = (1 - belief.loss) * (1 - belief.back.mean)
        usual_s = 0.0 if belief.rtt_s is None else 2 * belief.turn_s / both_ways**0.5
        share = 0.5 if belief.rtt_s is None else 0.2
        return min(longest_s, share * max(0.0, now_s - self._fruitless_from_s - usual_s))

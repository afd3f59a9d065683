"""Running estimates of one property of a link each: loss, rate, and how long to wait before answering."""

import math

from tddnc.link import turnaround_guard_s

MAX_LOSS = 0.995

_UNTOLD_LOSS, _UNTOLD_WEIGHT = 0.1, 3.0
_TOLD_WEIGHT = 2000.0
_MEMORY_FRAMES = 200.0


class LossEstimate:
    """A beta distribution over the loss: lost frames out of `weight`."""

    def __init__(self, told: float | None) -> None:
        self.mean = _UNTOLD_LOSS if told is None else min(told, MAX_LOSS)
        self.weight = _UNTOLD_WEIGHT if told is None else _TOLD_WEIGHT
        self._lost = self._sent = 0.0

    @property
    def measured(self) -> float | None:
        """The share of recent frames that was lost, with no prior mixed in."""
        return min(self._lost / self._sent, MAX_LOSS) if self._sent else None

    @property
    def deviation(self) -> float:
        return math.sqrt(self.mean * (1 - self.mean) / (self.weight + 1))

    def surprise(self, lost: float, sent: float) -> float:
        """By how many standard deviations a sample lies above the estimate."""
        pooled = (self.mean * self.weight + lost + 0.5) / (self.weight + sent + 1)
        # Half a frame is taken off, or a single loss on a clean link would look like a fade.
        excess = lost - sent * self.mean
        excess = math.copysign(max(0.0, abs(excess) - 0.5), excess)
        return excess / math.sqrt(pooled * (1 - pooled) * sent * (1 + sent / self.weight))

    def add(self, lost: float, sent: float) -> None:
        """Count a sample, scaled by the caller to what it is worth in independent frames."""
        changed = abs(self.surprise(lost, sent)) > 3.5
        memory = max(_UNTOLD_WEIGHT, sent / 10) if changed else max(_MEMORY_FRAMES, 10 * sent)
        weight = min(self.weight, memory)
        self.mean = min((self.mean * weight + lost) / (weight + sent), MAX_LOSS)
        self.weight = weight + sent
        kept = min(1.0, memory / self._sent) if self._sent else 0.0
        self._lost, self._sent = self._lost * kept + lost, self._sent * kept + sent


class RateEstimate:
    """The bottleneck's rate, and the share by which the next burst will try to beat it."""

    _LEAST_GAIN = 0.004
    _HEADROOM = 0.3

    def __init__(self, told_bps: float | None) -> None:
        self.ceiling_bps = told_bps or math.inf
        self.rate_bps = told_bps
        self._gain = 0.0
        self._distrust = self._bursts_to_skip = 0
        self._jumped = False

    @property
    def pace_bps(self) -> float | None:
        return self.rate_bps and min(self.rate_bps * (1 + self._gain), self.ceiling_bps)

    @property
    def gain(self) -> float:
        return self.pace_bps / self.rate_bps - 1 if self.pace_bps and self.rate_bps else 0.0

    @property
    def may_be_higher(self) -> bool:
        """Whether a few rushed frames at the head of a burst could show something new."""
        return self._bursts_to_skip == 0 and (self.rate_bps or 0) * (1 + self._HEADROOM) < self.ceiling_bps

    def begin(self, heard_bps: float, measured_over_s: float) -> None:
        """The first, rough measurement. The shorter it took, the likelier that timing noise hid some of the rate."""
        self.rate_bps = heard_bps
        self._gain = min(0.5, max(self._LEAST_GAIN, 0.0005 / measured_over_s))

    def reach_limit(self, heard_bps: float) -> None:
        """The burst came more slowly than it was sent."""
        assert self.rate_bps is not None
        if self._jumped:
            # Shapers let a few frames through at any speed. Believe such a sign less often each time it misleads.
            self._distrust = min(2 * self._distrust + 1, 15) if heard_bps < self.rate_bps * 1.15 else 0
            self._bursts_to_skip = self._distrust
        self.rate_bps, self._gain, self._jumped = min(heard_bps, self.ceiling_bps), 0.0, False

    def keep_up(self, sent_bps: float, headroom: float, resolution: float) -> None:
        """The burst came as fast as it was sent, to within the share `resolution`."""
        assert self.rate_bps is not None and self.pace_bps is not None
        gain, pace_bps = self.gain, self.pace_bps
        self._bursts_to_skip = max(0, self._bursts_to_skip - 1)
        self._jumped = headroom > self._HEADROOM
        if sent_bps < 0.8 * pace_bps:
            # This machine was the limit, so a higher pace would prove nothing.
            self.rate_bps, self._gain, self._jumped = max(self.rate_bps, sent_bps), 0.0, False
            return
        if gain > resolution:
            self.rate_bps = pace_bps
        self._gain = min(headroom, 7.0) if self._jumped else min(1.0, max(self._LEAST_GAIN, 2 * gain))


class GuardEstimate:
    """How long a station must wait before it talks, lest the other still be deaf from its own talking.

    Every answer that is heard shows a wait that is enough. Shorter ones are then tried, by bisection, until one fails.
    """

    def __init__(self, told_turnaround_s: float | None) -> None:
        self._turnaround_s = told_turnaround_s or 0.0
        self.enough_s: float | None = None if told_turnaround_s is None else 0.0
        self._too_short_s = self._trying_s = 0.0
        self._failures = 0

    @property
    def found(self) -> bool:
        """Whether a wait has been seen to fail, which shows a turnaround."""
        return self._too_short_s > 0

    def answer_guard_s(self, rtt_s: float) -> float:
        """The wait that the receiver is asked for."""
        return max(self._told_s(rtt_s), self._trying_s)

    def talk_guard_s(self, rtt_s: float) -> float:
        """This station's own wait. Frames lost to a short one teach nothing, so only a loose bound is not obeyed."""
        enough_s = self.enough_s or 0.0
        loose = self._trying_s > 0 and enough_s > 3 * self._trying_s
        return max(self._told_s(rtt_s), self._trying_s if loose else enough_s)

    def hear(self, waited_s: float, asked_s: float, asked_again: bool, train_s: float, rtt_s: float) -> None:
        """The first copy heard left `waited_s` after the turn's end, at the second asking or not.

        `asked_s` is the wait that was first asked for, and `train_s` how long all the copies of an answer last.
        """
        waited_s = 0.0 if waited_s <= self._told_s(rtt_s) else waited_s
        self._failures = self._failures + 1 if asked_again else 0
        if self.enough_s is None or waited_s < self.enough_s:
            improved = self.enough_s is None or waited_s < 0.7 * self.enough_s
            self.enough_s = waited_s
            self._too_short_s = asked_s if asked_again or not improved else min(self._too_short_s, waited_s / 2)
        elif asked_s < self.enough_s:
            self._too_short_s = asked_s
        elif self._failures >= 2:  # once may be chance
            self._too_short_s, self.enough_s = asked_s, waited_s
        enough_s = self.enough_s
        if enough_s <= train_s / 2 or enough_s < 0.002:
            self._too_short_s = self._trying_s = 0.0  # the later copies get through
        elif enough_s <= 1.4 * self._too_short_s:
            self._trying_s = enough_s
        else:
            self._trying_s = math.sqrt(enough_s * max(self._too_short_s, enough_s / 16))

    def _told_s(self, rtt_s: float) -> float:
        # The margin is for timers that fire early at one end and late at the other.
        return turnaround_guard_s(self._turnaround_s * 1.02 + 0.002, rtt_s) if self._turnaround_s else 0.0

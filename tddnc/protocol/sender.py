"""The sending endpoint: talk, stop, listen. Time is an argument, and a scheme decides what each burst holds."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING

from tddnc.coding.fields import Field
from tddnc.errors import UsageError
from tddnc.link import DEFAULT_MTU_BYTES, IPV4_UDP_BYTES, MIN_DATAGRAM_BYTES, Link
from tddnc.protocol import complaints
from tddnc.protocol.allowance import bytes_to_earn
from tddnc.protocol.auto import Auto
from tddnc.protocol.belief import Belief
from tddnc.protocol.blocks import SALT_BYTES, blocks_ahead
from tddnc.protocol.burst import Burst, Transmitter
from tddnc.protocol.frames import (
    ACK_FIXED_BYTES,
    MAX_OPEN_BLOCKS,
    POLL_BYTES,
    VERSION,
    Ack,
    Batch,
    MalformedFrame,
    Notice,
    OtherVersion,
    Poll,
    Problem,
    Refused,
    Request,
    parse,
)
from tddnc.protocol.jobs import Jobs
from tddnc.protocol.outbox import Outbox, Position
from tddnc.protocol.paper import Paper, Window
from tddnc.protocol.scheme import Scheme, Settings
from tddnc.protocol.streams import Reason, Source
from tddnc.protocol.trace import EventKind, TraceEvent
from tddnc.protocol.turns import Turn, Turns
from tddnc.protocol.watchdog import Watchdog

if TYPE_CHECKING:
    from tddnc.protocol.sealing import SenderSeal

_SCHEMES: dict[str, Callable[..., Scheme]] = {"auto": Auto, "paper": Paper, "window": Window}
_KEEP_ALIVE_S = 120.0
_REBINDING_S = 15.0  # a NAT may have given an idle sender another port
_SUSPENDED_S = 1.0  # a timer this late means that the process was stopped
_FAREWELL_COPIES = 3
_MAX_UNTOLD_POLL_PAYS = 4


@dataclass(slots=True)
class Transfer:
    """One transfer, through all its attempts. It is over once `end_s` is set."""

    source: Source
    start_s: float | None = None
    end_s: float | None = None
    confirmed: bool = False
    error: Exception | None = None
    rounds: int = 0
    frames_sent: int = 0


class Sender:
    """Sends one transfer at a time to one receiver.

    After each call, the driver runs `jobs`, sends what `poll_transmit` gives until that is None, and calls it again at
    `deadline_s`.
    """

    def __init__(
        self,
        link: Link,
        settings: Settings,
        *,
        field: Field,
        kernel_bytes_per_s: float,
        rng: Random,
        key: bytes | None = None,
        ip_udp_bytes: int = IPV4_UDP_BYTES,
        trace: Callable[[TraceEvent], None] | None = None,
    ) -> None:
        self.jobs: Jobs = deque()
        self.answered = False
        self.malformed_datagrams = 0
        self._field, self._rng, self._trace, self._ip_udp_bytes = field, rng, trace, ip_udp_bytes
        self._seal: SenderSeal | None = None
        seal_bytes = self._hello_bytes = 0
        if key is not None:
            from tddnc.protocol import sealing  # loading the ciphers takes time that a run without a key need not spend

            self._seal = sealing.SenderSeal(key, rng)
            seal_bytes, self._hello_bytes = sealing.FRAME_OVERHEAD_BYTES, sealing.GREETING_OVERHEAD_BYTES
        self._belief = belief = Belief(link, ip_udp_bytes, seal_bytes, trusting=settings.scheme != "auto")
        seal = self._seal.seal if self._seal else None
        self._transmitter = Transmitter(field.bits, belief.overhead_bytes, kernel_bytes_per_s, rng, seal)
        self._scheme = _SCHEMES[settings.scheme](settings, belief, self._transmitter, self.jobs)
        self._set_mtu(link.mtu_bytes or DEFAULT_MTU_BYTES)
        self._turns = Turns(belief, settings.timeout_s, rng)
        self._watchdog = Watchdog()
        self._transfer: Transfer | None = None
        self._outbox: Outbox | None = None
        self._burst: Burst | None = None
        self._outgoing: deque[Batch] = deque()
        self._offer: bytes | None = None
        self._restarting = self._closing = self._peer_lacks_key = False
        self._strange_answers = 0
        self._now_s = self._heard_s = 0.0
        self._position = self._new_session()

    @property
    def link(self) -> Link:
        return self._belief.as_link(self._mtu_bytes)

    @property
    def started(self) -> bool:
        """Whether the current transfer's source has been opened, so that its size is known."""
        return not self._restarting and self._outbox is not None and self._outbox.ready

    def talking(self, now_s: float) -> bool:
        return self._burst is not None or now_s < self._turns.air_free_s

    @property
    def source_in_use(self) -> bool:
        """Whether a job may still touch the last transfer's source."""
        return self._outbox is not None and self._outbox.working

    @property
    def deadline_s(self) -> float:
        if self._transfer is None:
            return math.inf
        if self._burst is not None:
            return self._burst.deadline_s
        due_s = self._listen_s if self._listening or self._now_s >= self._turns.talk_s else -math.inf
        return min(max(due_s, self._turns.talk_s), self._turns.give_up_s)

    def arrived_bytes(self) -> float:
        """An estimate of how much of the stream the receiver has."""
        if self._outbox is None:
            return 0.0
        arrived_bytes = self._outbox.confirmed_bytes + sum(
            block.cut.data_bytes * (1 - block.missing / block.cut.packets) for block in self._outbox.blocks
        )
        burst = self._turns.last_burst
        if burst is not None and not self._reported and self._turns.silences == 0:
            arrived_bytes += (burst.air_bytes - burst.frames * self._belief.overhead_bytes) * (1 - self._belief.loss)
        return arrived_bytes

    def send(self, now_s: float, source: Source) -> Transfer:
        assert self._transfer is None
        self._transfer = Transfer(source)
        self._watchdog = Watchdog()
        self._restarting, self._offer = True, None
        self._listening, self._listen_s = False, math.inf
        self._turns.note_progress()
        return self._transfer

    def close(self, now_s: float) -> None:
        """End the session, with any transfer in it, and tell the receiver so without waiting. More may follow."""
        self._now_s = now_s
        if self._turns.current is not None and (self._seal is None or self._seal.welcomed):
            request = Request(self._turns.current.request.burst, 0, 0.0)
            farewell = Poll(self._position.session, request, token=self._position.token, closing=True).pack()
            copies = max(_FAREWELL_COPIES, self._scheme.poll_copies(POLL_BYTES)) if self.answered else 1
            self._queue([self._sealed(farewell) for _ in range(copies)])
        self._leave_session()
        self._turns.note_life()
        if self._transfer is not None:
            self._transfer.end_s, self._transfer = now_s, None

    def handle_unreachable(self, now_s: float) -> None:
        """The network reports that nothing listens. That may change, so ask often and waste no burst meanwhile."""
        self._turns.unreachable = True
        if self._burst is not None and self._burst.frames_sent and not self.answered:
            self._end_burst(now_s)
        if self._listening and not self.answered:
            self._listen_s = min(self._listen_s, self._turns.refused_at(now_s))

    def handle_too_large(self, now_s: float) -> None:
        """The network refuses datagrams of the current size."""
        self._now_s = now_s
        if self._transfer is not None and not self._closing:
            if self._burst is not None and self._burst.frames_sent:
                self._end_burst(now_s)
            self._shrink_frames()

    def handle_datagram(self, now_s: float, datagram: bytes) -> None:
        self._now_s, welcome = now_s, False
        try:
            if self._seal is not None and len(datagram) > POLL_BYTES:
                datagram, welcome = self._seal.open(datagram)
            elif self._seal is not None and not isinstance(parse(datagram), Notice):
                raise MalformedFrame("not sealed")
            frame = parse(datagram)
        except MalformedFrame as error:
            self.malformed_datagrams += 1
            if isinstance(error, OtherVersion) and self._seal is None:
                self._strange_answers += 1
                if self._strange_answers >= 3:
                    self._hear_notice(Notice(datagram[0] >> 6, Problem.VERSION, VERSION << 6))
            return
        if isinstance(frame, Notice):
            self._hear_notice(frame)
        elif isinstance(frame, Ack) and frame.session == self._position.session:
            self._hear_ack(now_s, frame, len(datagram), welcome)
        elif isinstance(frame, Refused) and frame.session == self._position.session and self._transfer is not None:
            self._hear_refusal(now_s, frame, len(datagram))

    def poll_transmit(self, now_s: float) -> Batch | None:
        self._now_s = now_s
        if self._transfer is not None and self._burst is None and not self._outgoing:
            self._take_turn(now_s)
        if self._outgoing:
            return self._outgoing.popleft()
        burst, turn = self._burst, self._turns.current
        if burst is None:
            return None
        assert turn is not None and self._transfer is not None
        frames, air_bytes = burst.frames_sent, burst.bytes_sent
        batch = burst.emit(now_s)
        if batch is not None:
            self._note_sent(now_s, turn, burst.frames_sent - frames, burst.bytes_sent - air_bytes)
            self._transfer.frames_sent += burst.frames_sent - frames
            if not burst.frames_left:
                self._end_burst(now_s)
        return batch

    # Talking.

    def _take_turn(self, now_s: float) -> None:
        assert self._transfer is not None
        turns = self._turns
        if self._restarting:
            if self.source_in_use:
                return
            self._restarting = False
            self._outbox = Outbox(
                self._transfer.source, self._offer, self._position, self._field, self.jobs, self._fail
            )
        outbox = self._outbox
        assert outbox is not None
        if self._listening and now_s > self._listen_s + _SUSPENDED_S:
            turns.overlook(now_s - self._listen_s)
        if now_s >= turns.give_up_s:
            self._give_up(now_s)
            return
        if now_s < turns.talk_s or not outbox.ready:
            return
        if self._listening:
            if now_s < self._listen_s:
                self._scheme.prepare(outbox)
                return
            turns.silences += 1
            self._listening = False
            self._record("silence", now_s, now_s, 0)
        repeats = self._scheme.bursts_before_polling if self._belief.rate.rate_bps and not turns.unreachable else 1
        if self._closing or self._must_poll or turns.silences >= repeats or (self._seal and not self._seal.welcomed):
            self._poll(now_s)
        elif not self._begin_burst(now_s, outbox):
            self._wait(now_s, outbox)

    def _begin_burst(self, now_s: float, outbox: Outbox) -> bool:
        plan = self._scheme.plan(outbox)
        if plan is None:
            return False
        position, belief = self._position, self._belief
        if position.token is not None and outbox.base and now_s - self._heard_s > _REBINDING_S and not self._seal:
            self._queue([Poll(position.session, Request(0, 0, 0.0), token=position.token).pack()] * 2)
        turn = self._turns.begin(now_s, plan.copies, self._answer_bytes, is_poll=False)
        rate = belief.rate
        self._burst = Burst(
            plan, self._transmitter, position.session, turn.request, rate.pace_bps, rate.ceiling_bps, turn.guard_s
        )
        self._reported = False
        return True

    def _end_burst(self, now_s: float) -> None:
        assert self._burst is not None and self._turns.current is not None
        self._burst = None
        self._listen(now_s, self._turns.current)

    def _wait(self, now_s: float, outbox: Outbox) -> None:
        """Nothing can be sent. If that is up to the receiver, ask it now and then."""
        held_up = any(block.sent for block in outbox.blocks) or self._belief.window_bytes == 0
        if now_s >= self._listen_s:
            self._poll(now_s)
        elif self._listen_s == math.inf and (held_up or outbox.confirmed_bytes):
            busy = held_up and not any(block.missing for block in outbox.blocks if block.sent)
            self._listen_s = self._turns.next_inquiry_s(now_s) if busy else now_s + _KEEP_ALIVE_S

    def _poll(self, now_s: float) -> None:
        belief, seal, position, scheme = self._belief, self._seal, self._position, self._scheme
        # A receiver that restarted has lost the keys, and only a hello gets through to it.
        hello = seal is not None and (not seal.welcomed or self._turns.silences >= 2)
        extra_bytes = self._hello_bytes if hello else belief.overhead_bytes - self._ip_udp_bytes
        copies = scheme.answer_copies(self._answer_bytes)
        paid = copies if belief.rate.rate_bps else min(copies, _MAX_UNTOLD_POLL_PAYS)
        poll_bytes = bytes_to_earn(paid, self._answer_bytes + extra_bytes) - extra_bytes
        poll_bytes = max(POLL_BYTES, min(poll_bytes, self._mtu_bytes - self._ip_udp_bytes - extra_bytes))
        count = max(scheme.poll_copies(poll_bytes + extra_bytes), self._turns.cheap_copies)
        turn = self._turns.begin(now_s, copies, self._answer_bytes, is_poll=True)
        wraps: list[Callable[[bytes], bytes]] = [self._sealed] if seal is None or seal.welcomed else []
        if seal is not None and hello:
            wraps.append(seal.seal_hello)
        poll_s = belief.air_s(poll_bytes + extra_bytes)
        for left, wrap in zip(range(len(wraps) - 1, -1, -1), wraps, strict=True):
            closing = self._closing and wrap == self._sealed
            countdowns_s = (turn.guard_s + (left * count + copy) * poll_s for copy in reversed(range(count)))
            polls = (Poll(position.session, turn.request, wait_s, position.token, closing) for wait_s in countdowns_s)
            batch = self._queue([wrap(poll.pack(poll_bytes)) for poll in polls])
            self._note_sent(now_s, turn, count, len(batch.data) + count * self._ip_udp_bytes)
        self._must_poll = False
        self._watchdog.note_polls(count)
        self._listen(now_s, turn)

    def _note_sent(self, now_s: float, turn: Turn, frames: int, air_bytes: int) -> None:
        assert self._transfer is not None
        if self._transfer.start_s is None:
            self._transfer.start_s = now_s
        self._transfer.rounds += not turn.frames
        self._turns.note_sent(now_s, turn, frames, air_bytes)

    def _listen(self, now_s: float, turn: Turn) -> None:
        self._listening, self._listen_s = True, self._turns.finish(now_s, turn)
        self._record("poll" if turn.is_poll else "burst", turn.start_s, turn.end_s, turn.frames)

    # Listening.

    def _hear_ack(self, now_s: float, ack: Ack, ack_bytes: int, welcome: bool) -> None:
        turns, outbox = self._turns, self._outbox
        turn = turns.find(ack.burst)
        if turn is None or outbox is None or not turn.frames:
            return
        self.answered, self._heard_s = True, now_s
        fresh, first = turns.is_fresh(turn), turn.finished and not turn.answers
        if first:
            counts = turns.learn(now_s, turn, ack, ack_bytes, counts=not welcome)
            self._watchdog.note_answer(counts, turn.is_poll)
        if turn.finished:
            turns.hear_copy(now_s, turn, ack.copies_left, ack_bytes)
        if self._transfer is None or self._restarting:
            return
        if fresh and first:
            turns.note_life()
            self._listening, self._listen_s = False, math.inf
        if welcome:
            # It comes from a session of its own, which knows nothing of the data.
            self._must_poll = self._must_poll or (first and fresh and not self._reported)
        else:
            self._take_report(now_s, outbox, ack, turn, fresh, first)
        self._record("ack", now_s, now_s, 1)
        if outbox.confirmed and ack.receipt == self._position.checksum & 0xFFFF and not welcome:
            self._confirm(now_s, ack)
        elif ack.closed and fresh and not welcome:
            self._restart(None)
        elif outbox.confirmed:
            self._closing = True  # only a closed session's word settles what it holds
        elif fresh and first and not self._closing:
            self._check_health()

    def _take_report(self, now_s: float, outbox: Outbox, ack: Ack, turn: Turn, fresh: bool, first: bool) -> None:
        taken = blocks_ahead(outbox.base, ack.base)
        sent = sum(block.sent for block in outbox.blocks)
        if not 0 <= taken <= sent:
            # The receiver has lost this session, or knows it under another address, which a poll will put right.
            if fresh and first and (ack.base == 0 or not -MAX_OPEN_BLOCKS <= taken < 0):
                self._must_poll, self._closing = True, self._closing or turn.is_poll
            elif fresh and first:
                self._must_poll = True
            return
        outbox.release(taken)
        before = self._missing()
        if fresh:
            self._belief.learn_receiver(ack)
            self._reported = True
            for index, block in enumerate(outbox.blocks):
                if block.sent:
                    block.report(ack.missing[index] if index < len(ack.missing) else block.cut.packets)
        if taken or self._missing() < before:
            self._turns.note_progress()
        self._watchdog.note_state(outbox.confirmed_bytes, self._missing())

    def _check_health(self) -> None:
        if self._watchdog.large_frames_vanish():
            self._shrink_frames()
        elif self._watchdog.stalled():
            self._closing = True

    def _hear_refusal(self, now_s: float, refusal: Refused, refusal_bytes: int) -> None:
        self.answered = True
        self._turns.note_life()
        self._turns.hear_copy(now_s, None, refusal.copies_left, refusal_bytes)
        if refusal.reason is Reason.RESUME or refusal.reason is Reason.CORRUPT:
            self._restart(refusal)
        else:
            self._fail(complaints.refused(refusal))

    def _hear_notice(self, notice: Notice) -> None:
        """Anyone can forge one, so with a key it is only a hint for the error message."""
        self._peer_lacks_key = self._peer_lacks_key or (notice.problem is Problem.NO_KEY and self._seal is not None)
        mismatch = notice.problem is Problem.VERSION and notice.version != VERSION == notice.echo >> 6
        if mismatch and not self.answered and self._transfer is not None:
            self._fail(complaints.other_version(notice.version))

    # Endings.

    def _confirm(self, now_s: float, ack: Ack) -> None:
        assert self._transfer is not None
        if self._burst is not None and self._turns.current is not None:
            self._end_burst(now_s)
        self._record("done", now_s, now_s, 0)
        self._transfer.confirmed = True
        self._transfer.end_s, self._transfer = now_s, None
        self._turns.note_life()
        self._reported = True
        if ack.closed or self._closing:
            self._leave_session()

    def _restart(self, refusal: Refused | None) -> None:
        """Start the transfer over in a new session. The old one has ended, so nothing can be delivered twice."""
        if not self._watchdog.may_restart():
            self._fail(complaints.refused(refusal) if refusal else complaints.no_progress())
            return
        self._leave_session()
        self._restarting = True
        self._offer = refusal.detail if refusal and refusal.reason is Reason.RESUME else None

    def _shrink_frames(self) -> None:
        for mtu_bytes in (1280, 576, 256, 128, self._least_mtu_bytes):
            if self._least_mtu_bytes <= mtu_bytes < min(self._mtu_bytes, self._smallest_lost_bytes()):
                try:
                    self._set_mtu(mtu_bytes)
                except UsageError:
                    break
                self._closing, self._listening = True, False
                return
        self._fail(complaints.frames_too_large(min(self._mtu_bytes, self._smallest_lost_bytes())))

    def _smallest_lost_bytes(self) -> int:
        blocks = self._outbox.blocks if self._outbox else ()
        sizes = (self._transmitter.frame_bytes(block) for block in blocks if block.missing)
        return max(sizes, default=self._mtu_bytes) + self._belief.overhead_bytes

    def _give_up(self, now_s: float) -> None:
        error = complaints.no_answer(
            self._turns.silent_for_s(now_s),
            heard=self.answered,
            unreachable=self._turns.unreachable,
            keyed=self._seal is not None,
            peer_lacks_key=self._peer_lacks_key,
        )
        self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self._transfer is not None:
            self._transfer.error = error
            self.close(self._now_s)

    def _leave_session(self) -> None:
        if self._outbox is not None:
            self._outbox.stopped = True
        self._burst = None
        self._turns.reset()
        self._position = self._new_session()

    def _new_session(self) -> Position:
        self._listening = self._closing = self._must_poll = False
        self._reported = True  # whether an ACK has told what became of the last burst
        self._listen_s = math.inf
        session = self._rng.getrandbits(16)
        return Position(session, self._rng.randbytes(SALT_BYTES), checksum=session)

    # Helpers.

    @property
    def _least_mtu_bytes(self) -> int:
        return self._ip_udp_bytes + self._hello_bytes + MIN_DATAGRAM_BYTES

    def _set_mtu(self, mtu_bytes: int) -> None:
        if mtu_bytes < self._least_mtu_bytes:
            raise UsageError(
                f"an MTU of {mtu_bytes} bytes is too small here; --mtu must be {self._least_mtu_bytes} or more"
            )
        self._scheme.fit(min(mtu_bytes, 65_000) - self._belief.overhead_bytes)
        self._mtu_bytes = mtu_bytes

    @property
    def _answer_bytes(self) -> int:
        return ACK_FIXED_BYTES + 2 * max(1, len(self._outbox.blocks) if self._outbox else 0)

    def _missing(self) -> int:
        outbox = self._outbox
        if outbox is None:
            return 0
        payload_bytes = outbox.blocks[-1].cut.payload_bytes if outbox.blocks else self._scheme.frame_bytes
        return sum(block.missing for block in outbox.blocks) + math.ceil(outbox.uncut_bytes / payload_bytes)

    def _sealed(self, frame: bytes) -> bytes:
        return frame if self._seal is None else self._seal.seal(frame)

    def _queue(self, datagrams: list[bytes]) -> Batch:
        self._outgoing.append(Batch(b"".join(datagrams), len(datagrams[0])))
        return self._outgoing[-1]

    def _record(self, event: EventKind, start_s: float, end_s: float, frames: int) -> None:
        if self._trace is not None and self._turns.current is not None:
            self._trace(TraceEvent(event, start_s, end_s, self._turns.current.serial, frames, self._missing()))

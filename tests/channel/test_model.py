import itertools
import math
import random
import tracemalloc
from dataclasses import asdict

import pytest

from tddnc import Link, UsageError
from tddnc.channel.losses import limit_s, random_losses, replayed_losses
from tddnc.channel.model import Channel, Counts

# With its headers this frame has 1,000 bits, and so takes one second on SLOW.
FRAME = bytes(97)
SLOW = Link(rate_bps=1000, rtt_s=10)


def arrivals_s(direction, now_s=math.inf):
    return [arrival_s for arrival_s, _, _ in direction.receive(now_s)]


def survivors(direction, frames):
    for number in range(frames):
        direction.send(0, FRAME, number)
    return [number for _, _, number in direction.receive(0)]


def test_an_empty_link_is_ideal():
    forward = Channel(Link(), seed=1).forward
    assert forward.next_arrival_s == math.inf
    for number in range(1000):
        forward.send(3, FRAME, number)
    assert forward.receive(3) == [(3, FRAME, number) for number in range(1000)]


def test_frames_queue_for_the_air_and_arrive_half_a_round_trip_after_it():
    forward = Channel(SLOW, seed=1).forward
    for now_s in (0, 0, 4):
        forward.send(now_s, FRAME)
    assert forward.next_arrival_s == 6
    assert arrivals_s(forward, 5.999) == []
    assert arrivals_s(forward, 7) == [6, 7]
    assert arrivals_s(forward) == [10]
    assert forward.counts == Counts(offered=3, passed=3, bytes=375)


@pytest.mark.parametrize(("mtu_bytes", "header_bytes", "largest"), [(None, 28, 1472), (256, 48, 208), (60, 0, 60)])
def test_the_mtu_counts_headers(mtu_bytes, header_bytes, largest):
    forward = Channel(Link(mtu_bytes=mtu_bytes), seed=1, header_bytes=header_bytes).forward
    forward.send(0, bytes(largest + 1))
    forward.send(0, bytes(largest))
    assert [len(datagram) for _, datagram, _ in forward.receive(0)] == [largest]
    assert forward.counts == Counts(offered=2, passed=1, too_large=1, bytes=largest + header_bytes)


def test_an_erased_frame_uses_air_and_an_overflowed_one_uses_neither_air_nor_a_draw():
    forward = Channel(SLOW, seed=1, queue_bytes=125, forward_losses=iter([True, False, False])).forward
    for now_s in (0, 0, 0, 1):
        forward.send(now_s, FRAME)
    assert arrivals_s(forward) == [7, 8]
    assert forward.counts == Counts(offered=4, passed=2, erased=1, overflowed=1, bytes=375)


@pytest.mark.parametrize(("rtt_s", "waiting"), [(0.001, 64), (2, 200)])
def test_the_queue_holds_a_round_trip_and_at_least_64_frames_behind_the_one_on_the_air(rtt_s, waiting):
    forward = Channel(Link(rate_bps=1.2e6, rtt_s=rtt_s), seed=1).forward
    for _ in range(300):
        forward.send(0, bytes(1472))
    assert len(arrivals_s(forward)) == waiting + 1


def test_a_new_rate_and_new_losses_apply_to_later_frames():
    forward = Channel(SLOW, seed=1, queue_bytes=250).forward
    forward.send(0, FRAME)
    forward.rate_bps, forward.losses = 4000, replayed_losses([1, 0])
    forward.send(0, FRAME)
    forward.send(0, FRAME)
    assert arrivals_s(forward) == [6, 6.5]


@pytest.mark.parametrize(
    ("talks_at_s", "turnaround_s", "heard"),
    [(4, 0, True), (4.1, 0, False), (5.9, 0, False), (6, 0, True), (3.5, 0.5, True), (3.6, 0.5, False), (6, 9, True)],
)
@pytest.mark.parametrize("half_duplex", [True, False])
def test_a_station_is_deaf_while_it_talks_or_turns_around(talks_at_s, turnaround_s, heard, half_duplex):
    link = Link(rate_bps=1000, rtt_s=10, turnaround_s=turnaround_s)
    channel = Channel(link, seed=1, half_duplex=half_duplex, back_losses=replayed_losses([True]))
    channel.forward.send(0, FRAME)  # arrives from 5 s to 6 s
    channel.back.send(talks_at_s, FRAME)
    assert arrivals_s(channel.forward) == ([6] if heard or not half_duplex else [])
    assert channel.forward.counts.passed + channel.forward.counts.collided == 1


@pytest.mark.parametrize("seed", range(10))
def test_collisions_match_a_comparison_of_every_pair_however_seldom_frames_are_collected(seed):
    generator = random.Random(seed)
    channel = Channel(Link(rate_bps=1000, rtt_s=10, turnaround_s=0.3), seed=seed)
    directions = (channel.forward, channel.back)
    starts_s, heard, now_s = ([], []), ([], []), 0
    for _ in range(400):
        now_s += generator.expovariate(0.5)
        side = generator.randrange(2)
        starts_s[side].append(max(now_s, starts_s[side][-1] + 1 if starts_s[side] else 0))
        directions[side].send(now_s, FRAME, starts_s[side][-1])
        if generator.random() < 0.1:
            heard[side].extend(tag for _, _, tag in directions[side].receive(now_s))
    for side in (0, 1):
        heard[side].extend(tag for _, _, tag in directions[side].receive(math.inf))
        talks_s = starts_s[1 - side]
        clear = [at for at in starts_s[side] if not any(talk < at + 6 and at + 5 < talk + 1.3 for talk in talks_s)]
        assert heard[side] == clear
        counts = asdict(directions[side].counts)
        assert counts["collided"] == counts["offered"] - len(clear) > 0


@pytest.mark.parametrize("half_duplex", [True, False])
def test_memory_stays_bounded_when_only_one_station_talks(half_duplex):
    forward = Channel(SLOW, seed=1, half_duplex=half_duplex).forward
    tracemalloc.start()
    try:
        for now_s in range(0, 40_000, 2):
            forward.send(now_s, FRAME)
            forward.receive(now_s)
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()


def test_a_seed_fixes_the_losses_and_the_directions_differ():
    first, again, other = (Channel(Link(loss=0.5), seed=seed, half_duplex=False) for seed in (1, 1, 2))
    forward, back = survivors(first.forward, 1000), survivors(first.back, 1000)
    assert forward == survivors(again.forward, 1000) != survivors(other.forward, 1000)
    assert forward != back
    assert len(back) == pytest.approx(500, abs=60)


def test_an_ack_loss_of_zero_is_not_left_out():
    assert len(survivors(Channel(Link(loss=0.5, ack_loss=0), seed=1).back, 100)) == 100


@pytest.mark.parametrize(("loss", "run_frames", "mean_run"), [(0.2, None, 1.25), (0.2, 8, 8), (0.5, 1, 1), (0.8, 4, 4)])
def test_losses_have_the_given_share_and_run_length(loss, run_frames, mean_run):
    fates = list(itertools.islice(random_losses(loss, run_frames, seed=1), 200_000))
    runs = sum(lost for lost, _ in itertools.groupby(fates))
    assert sum(fates) / len(fates) == pytest.approx(loss, abs=0.01)
    assert sum(fates) / runs == pytest.approx(mean_run, rel=0.04)


def test_the_chain_starts_in_its_steady_state():
    assert sum(next(random_losses(0.3, 50, seed=seed)) for seed in range(2000)) == pytest.approx(600, abs=80)


def test_impossible_losses_are_refused_at_once():
    with pytest.raises(UsageError, match=r"80% cannot come in runs as short as 2 .* at least 4,"):
        Channel(Link(loss=0.8, loss_burst=2), seed=1)
    with pytest.raises(UsageError, match="empty"):
        replayed_losses([])


@pytest.mark.parametrize("seed", range(3))
def test_the_limit_is_when_a_perfect_code_would_be_confirmed_on_the_same_channel(seed):
    link = Link(rate_bps=9600, rtt_s=2, loss=0.3, loss_burst=3, mtu_bytes=256)
    forward = Channel(link, seed=seed, queue_bytes=10**9).forward
    for _ in range(200):
        forward.send(0, bytes(220))  # 4,400 bytes need 20 packets, which share them evenly
    assert limit_s(link, 4400, seed) == pytest.approx(arrivals_s(forward)[19] + 1)


def test_the_limit_of_nothing_is_one_empty_packet():
    assert limit_s(Link(rate_bps=224, rtt_s=2), 0, seed=1) == 3
    assert limit_s(Link(), 10**6, seed=1) == 0

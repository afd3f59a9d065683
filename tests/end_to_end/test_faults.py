"""Real processes on a link that misbehaves. Every case must end with the right file."""

import os
import signal
import threading
import time

import pytest
from support.processes import PATIENCE_S, random_file, same_bytes
from support.scripted_relay import ScriptedRelay, lossy

LINK = ["--rate", "20M", "--rtt", "10ms"]
both_schemes = pytest.mark.parametrize("scheme", ["auto", "paper"])


@pytest.fixture
def receiver(processes):
    return processes.receiver()


@pytest.fixture
def relay(receiver):
    with ScriptedRelay(receiver.port) as running:
        yield running


@pytest.fixture
def cross(processes, receiver, relay, tmp_path):
    def send_and_compare(*flags, size_bytes=300_000):
        source = random_file(tmp_path / "data.bin", size_bytes)
        report = processes.send(source, relay.address, *flags)
        assert same_bytes(source, receiver.out / "data.bin")
        return report

    return send_and_compare


@pytest.mark.parametrize(
    "flags",
    [[], [*LINK, "--loss", "50%"], [*LINK, "--loss", "50%", "--scheme", "paper"]],
    ids=["untold", "told", "paper"],
)
def test_half_of_all_datagrams_lost_each_way(flags, relay, cross):
    relay.forward, relay.back = lossy(0.5, seed=1), lossy(0.5, seed=2)
    cross(*flags)


@both_schemes
def test_the_first_burst_lost(scheme, relay, cross):
    times_s = []

    def forward(frame):
        # The first burst ends at the first silence as long as the round trip that the sender was told.
        times_s.append(time.monotonic())
        if len(times_s) > 1 and times_s[-1] - times_s[-2] > 0.1:
            relay.forward = lambda frame: [frame]
            return [frame]
        return []

    relay.forward = forward
    cross("--scheme", scheme, "--rate", "20M", "--rtt", "100ms", "--loss", 0, size_bytes=50_000)
    assert len(times_s) > 10


@both_schemes
def test_the_first_seven_acks_lost(scheme, relay, cross):
    relay.back = lambda ack: [ack] if len(relay.acks) > 7 else []
    cross("--scheme", scheme, *LINK, "--loss", "10%")


@both_schemes
def test_old_frames_replayed(scheme, relay, cross):
    relay.forward = lambda frame: [frame, relay.frames[len(relay.frames) // 3]]
    relay.back = lambda ack: [relay.acks[0], ack]
    cross("--scheme", scheme, *LINK, "--block", 32)


def test_frames_of_an_earlier_transfer_replayed(processes, tmp_path):
    receiver = processes.receiver("--keep", "--allow-anyone")
    first, second = (random_file(tmp_path / f"{seed}.bin", 100_000, seed) for seed in (1, 2))
    with ScriptedRelay(receiver.port) as relay:
        processes.send(first, relay.address, *LINK)
        old_frames, old_acks = list(relay.frames), list(relay.acks)
        relay.forward = lambda frame: [old_frames[len(relay.frames) % len(old_frames)], frame]
        relay.back = lambda ack: [*old_acks, ack]
        processes.send(second, relay.address, *LINK)
    assert sorted(os.listdir(receiver.out)) == ["1.bin", "2.bin"]
    assert same_bytes(second, receiver.out / "2.bin")


@both_schemes
def test_the_source_port_changed(scheme, relay, cross):
    def forward(frame):
        if len(relay.frames) == 100:
            relay.change_source_port()
        return [frame]

    relay.forward = forward
    cross("--scheme", scheme, *LINK)
    assert len(relay.frames) > 100


@pytest.mark.parametrize(("frame_number", "byte_index"), [(1, 20), (50, 3), (50, 700)], ids=["name", "header", "data"])
def test_one_bit_flipped(frame_number, byte_index, relay, cross):
    flipped = []

    def forward(frame):
        if flipped or len(relay.frames) < frame_number or len(frame) <= byte_index:
            return [frame]
        flipped.append(damaged := bytearray(frame))
        damaged[byte_index] ^= 0x10
        return [damaged]

    relay.forward = forward
    cross(*LINK)
    assert flipped


def test_only_32_bytes_pass(relay, cross):
    relay.forward = relay.back = lambda datagram: [datagram] if len(datagram) <= 32 else []
    cross("--mtu", 60, size_bytes=10_000)
    assert max(map(len, relay.frames + relay.acks)) <= 32


def test_a_one_shot_receiver_stays_to_repeat_its_last_ack(receiver, relay, cross):
    lost_at_s = []

    def back(ack):
        if not (receiver.out / "data.bin").exists():
            return [ack]
        lost_at_s.append(time.monotonic())
        return [ack] if lost_at_s[-1] - lost_at_s[0] > 0.3 else []

    relay.back = back
    cross(*LINK)
    assert len(lost_at_s) > 1
    assert len(receiver.wait().events("received")) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
def test_a_suspended_receiver(receiver, relay, cross):
    waking = threading.Timer(0.7, receiver.popen.send_signal, [signal.SIGCONT])

    def forward(frame):
        if len(relay.frames) == 100:
            receiver.popen.send_signal(signal.SIGSTOP)
            waking.start()
        return [frame]

    relay.forward = forward
    cross(*LINK)
    waking.join()


def test_both_ends_killed_at_70_percent_resume(processes, receiver, relay, tmp_path, state_home):
    source = random_file(tmp_path / "data.bin", 12_000_000)
    send = [source, relay.address, "--rate", "40M"]
    reached = threading.Event()
    passed_bytes = 0

    def forward(frame):
        nonlocal passed_bytes
        passed_bytes += len(frame)
        if passed_bytes < 0.7 * 12_000_000:
            return [frame]
        reached.set()
        return []

    relay.forward = forward
    sender = processes.start("send", *send)
    assert reached.wait(PATIENCE_S)
    sender.kill()
    receiver.kill()
    assert not (receiver.out / "data.bin").exists()

    again = processes.receiver(port=receiver.port)
    relay.forward = lambda frame: [frame]
    relay.frames.clear()
    report = processes.send(*send)
    assert same_bytes(source, again.wait().out / "data.bin")
    assert sum(map(len, relay.frames)) < 8_000_000
    assert report["resumed_bytes"] > 4_000_000
    assert os.listdir(again.out) == ["data.bin"]
    assert not [path for path in state_home.rglob("*") if path.is_file()]

"""What people send, between real processes."""

import os
import random
import re
import socket
import subprocess
import sys

import pytest
from support.processes import LOOPBACK, free_port, has_ipv6, random_file, same_bytes, wait_until

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="no IPv6 loopback")


@pytest.mark.parametrize("size_bytes", [0, 1, 1459, 1460, 1461, 30_000_001])
def test_a_file_arrives_and_both_ends_exit(size_bytes, processes, tmp_path):
    source = random_file(tmp_path / "data.bin", size_bytes)
    receiver = processes.receiver()
    report = processes.send(source, receiver.address)
    assert same_bytes(source, receiver.out / "data.bin")
    assert report["bytes"] == size_bytes
    assert report.keys() >= {"seconds", "rounds", "packets_sent", "goodput_bps", "link"}
    (event,) = receiver.wait().events("received")
    assert (tmp_path / event["path"]).samefile(receiver.out / "data.bin")
    assert os.listdir(receiver.out) == ["data.bin"]


@pytest.mark.parametrize(
    "flags", [["--scheme", "paper", "--block", 10, "--payload", 1250], ["--scheme", "window", "--window", 8]]
)
def test_the_other_schemes(flags, processes, tmp_path):
    source = random_file(tmp_path / "data.bin", 100_000)
    receiver = processes.receiver()
    processes.send(source, receiver.address, *flags)
    assert same_bytes(source, receiver.out / "data.bin")


def test_the_standard_loop(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("TDDNC_LOOP", "asyncio")
    source = random_file(tmp_path / "data.bin", 1_000_000)
    receiver = processes.receiver()
    processes.send(source, LOOPBACK, "--port", receiver.port)
    assert same_bytes(source, receiver.wait().out / "data.bin")


@needs_ipv6
def test_by_default_a_receiver_hears_both_families_and_saves_into_its_folder(processes, tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    receiver = processes.start("recv", "--port", 0, "--json", "--keep", "--allow-anyone", cwd=inbox)
    port = receiver.wait_for("listening")["port"]
    for index, host in enumerate([LOOPBACK, "[::1]", "localhost"]):
        source = random_file(tmp_path / f"{index}.bin", 5000, seed=index)
        processes.send(source, f"{host}:{port}")
        assert same_bytes(source, inbox / source.name)


@needs_ipv6
def test_ipv6_alone(processes, tmp_path):
    receiver = processes.start("recv", "--bind", "[::1]", "--port", 0, "--out", "out", "--json")
    processes.send(random_file(tmp_path / "data.bin", 100_000), "::1", "--port", receiver.wait_for("listening")["port"])
    assert receiver.wait().events("received")[0]["peer"].startswith("[::1]:")
    assert same_bytes(tmp_path / "data.bin", tmp_path / "out" / "data.bin")


def test_the_summary_gives_flags_that_the_next_send_takes(processes, tmp_path):
    source = random_file(tmp_path / "data.bin", 500_000)
    receiver = processes.receiver("--keep", "--allow-anyone")
    first = processes.run("send", source, receiver.address)
    assert first.stdout.startswith("Sent 500 kB in ")
    assert first.stderr.splitlines()[-1].startswith("100%")
    assert "\x1b" not in first.stderr
    flags = first.stdout.partition("Link as measured:")[2].split()
    assert "--rtt" in flags
    second = processes.run("send", source, receiver.address, "--quiet", *flags)
    assert second.stdout == second.stderr == ""


def test_send_may_start_before_recv(processes, tmp_path):
    source = random_file(tmp_path / "data.bin", 100_000)
    port = free_port()
    sender = processes.start("send", source, f"{LOOPBACK}:{port}", "--timeout", "1min")
    wait_until(lambda: "no answer yet" in sender.stderr, "the sender to find nobody")
    receiver = processes.receiver(port=port)
    sender.wait()
    assert same_bytes(source, receiver.out / "data.bin")


def test_neither_end_imports_what_it_does_not_need(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    receiver = processes.receiver()
    sender = processes.run("send", random_file(tmp_path / "data.bin", 100_000), receiver.address)
    for process in (sender, receiver.wait()):
        packages = set(re.findall(r"^import time:.*\| +(\w+)", process.stderr, re.MULTILINE))
        assert "numpy" in packages
        assert not packages & {"galois", "numba", "matplotlib", "rich"}


@posix_only
def test_a_folder_keeps_its_name_shape_times_and_executable_bit(processes, tmp_path):
    (folder := tmp_path / "survey").mkdir()
    (folder / "empty").mkdir()
    (folder / "deep").mkdir()
    script = random_file(folder / "deep" / "run", 3000)
    script.chmod(0o755)
    os.utime(script, (1_000_000_000, 1_000_000_000))
    (folder / "shortcut").symlink_to("deep")
    os.mkfifo(folder / "fifo")
    extra = random_file(tmp_path / "extra.txt", 10)
    receiver = processes.receiver()
    sender = processes.run("send", ".", extra, receiver.address, cwd=folder)
    arrived = sorted(path.relative_to(receiver.wait().out).as_posix() for path in receiver.out.rglob("*"))
    assert arrived == ["extra.txt", "survey", "survey/deep", "survey/deep/run", "survey/empty"]
    copy = receiver.out / "survey" / "deep" / "run"
    assert same_bytes(script, copy)
    assert copy.stat().st_mtime == 1_000_000_000
    assert copy.stat().st_mode & 0o100
    assert "shortcut" in sender.stderr
    assert "fifo" in sender.stderr
    assert sorted(os.path.basename(event["path"]) for event in receiver.events("received")) == ["extra.txt", "survey"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems forbid some of these names")
def test_odd_names_arrive_and_are_escaped_on_the_terminal(processes, tmp_path):
    names = ["a b", "12:30", "深海.dat", os.fsdecode(b"caf\xe9"), "n" * 255, "-rf", "two\nlines", "\x1b[2J[red]"]
    for name in names:
        (tmp_path / name).write_bytes(os.fsencode(name))
    receiver = processes.start("recv", "--bind", LOOPBACK, "--port", 0, "--out", "out")
    address = wait_until(lambda: re.match(r"Listening on (\S+)\.\n", receiver.stdout), "the receiver")[1]
    processes.send("--", *names, address)
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == {n: os.fsencode(n) for n in names}
    lines = receiver.wait().stdout.removesuffix("\n").split("\n")
    assert len(lines) == 1 + len(names)
    assert all(line.isprintable() for line in lines)


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_existing_file_is_replaced_only_on_request(overwrite, processes, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "data.bin").write_bytes(b"old")
    (tmp_path / "data.bin").write_bytes(b"new")
    receiver = processes.receiver(*["--overwrite"] * overwrite)
    processes.send("data.bin", receiver.address)
    assert (tmp_path / receiver.wait_for("received")["path"]).read_bytes() == b"new"
    assert (receiver.out / "data.bin").read_bytes() == (b"new" if overwrite else b"old")


@pytest.mark.parametrize("size_bytes", [0, 3_000_000])
def test_from_pipe_to_pipe(size_bytes, processes):
    data = random.Random(0).randbytes(size_bytes)
    receiver = processes.receiver(out="-")
    sender = processes.start("send", "-", receiver.address, "--json", stdin=subprocess.PIPE)
    sender.popen.communicate(data, timeout=60)
    assert sender.wait().records()[0]["bytes"] == size_bytes
    assert {receiver.wait().stdout_bytes} == {data}
    assert [event["path"] for event in receiver.events("received", "stderr")] == ["-"]


def test_a_pipe_is_saved_as_stdin(processes):
    receiver = processes.receiver()
    sender = processes.start("send", "-", receiver.address, stdin=subprocess.PIPE)
    sender.popen.communicate(b"depth=41.2", timeout=60)
    sender.wait()
    assert (receiver.out / "stdin").read_bytes() == b"depth=41.2"


def test_malformed_datagrams_are_counted_and_harm_nothing(processes, tmp_path):
    source = random_file(tmp_path / "data.bin", 10_000)
    receiver = processes.receiver()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as stray:
        for datagram in (b"\0", b"\xff", b"?"):
            stray.sendto(datagram, (LOOPBACK, receiver.port))
    processes.send(source, receiver.address)
    assert same_bytes(source, receiver.out / "data.bin")
    assert "Malformed datagrams dropped: 3." in receiver.wait().stderr

"""What the machine limits, on loopback with no flags: speed beside TCP, memory, many senders, and start-up.

It needs Linux, and twice the largest size free in the temporary folder. Run it on a quiet machine.
"""

import argparse
import asyncio
import json
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from rig import LOOPBACK, TDDNC, check_copy, random_file, receiver

import tddnc

TICK_S = 0.001


def tcp_copy_s(file: Path, copy: Path) -> float:
    """A plain copy with no digest. Like tddnc's, it is synced before it counts."""

    def receive(server: socket.socket) -> None:
        connection, buffer = server.accept()[0], memoryview(bytearray(1 << 20))
        with connection, copy.open("wb") as target:
            while size_bytes := connection.recv_into(buffer):
                target.write(buffer[:size_bytes])
            target.flush()
            os.fsync(target.fileno())

    with socket.create_server((LOOPBACK, 0)) as server, file.open("rb") as source:
        thread = threading.Thread(target=receive, args=(server,))
        thread.start()
        start_s = time.monotonic()
        with socket.create_connection(server.getsockname()) as connection:
            connection.sendfile(source)
        thread.join()
    copy.unlink()
    return time.monotonic() - start_s


def peak_mb(process: subprocess.Popen[bytes]) -> float:
    """Of a running process, and zero once it has ended. Its rusage would include this one's memory before the fork."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def one_file(folder: Path, size_bytes: int) -> None:
    file, inbox = random_file(folder / "file", size_bytes), folder / "inbox"
    os.sync()
    tcp_s = tcp_copy_s(file, folder / "copy")
    with receiver(inbox, "--keep", "--allow-anyone") as (port, far):
        command, near_mb = [*TDDNC, "send", file, f"{LOOPBACK}:{port}", "--json", "--quiet"], 0.0
        with subprocess.Popen(command, stdout=subprocess.PIPE) as near:
            while near.poll() is None:
                near_mb = max(near_mb, peak_mb(near))
                time.sleep(0.05)
            seconds, far_mb = json.load(near.stdout)["seconds"], peak_mb(far)
    check_copy(file, inbox / file.name)
    shutil.rmtree(inbox)
    print(
        f"{size_bytes / 1e6:6.0f} MB in {seconds:6.2f} s: {8 * size_bytes / seconds / 1e9:.2f} Gbit/s,"
        f" {tcp_s / seconds:.2f} of TCP's {8 * size_bytes / tcp_s / 1e9:.2f};"
        f" sender {near_mb:.0f} MB, receiver {far_mb:.0f} MB",
        flush=True,
    )


def many_senders(folder: Path, senders: int) -> None:
    async def send(file: Path, port: int) -> None:
        async with tddnc.connect(LOOPBACK, port) as sender:
            await sender.send_file(file)

    async def send_all(port: int) -> None:
        await asyncio.gather(*(send(file, port) for file in files))

    files, inbox = [random_file(folder / str(number), 1_000_000 + number) for number in range(senders)], folder / "all"
    with receiver(inbox, "--keep", "--allow-anyone") as (port, far):
        start_s = time.monotonic()
        asyncio.run(send_all(port))
        print(f"{senders} senders of 1 MB at once: {time.monotonic() - start_s:.1f} s; receiver {peak_mb(far):.0f} MB")
    for file in files:
        check_copy(file, inbox / file.name)


async def stalls(folder: Path) -> None:
    """How late a timer is on a loop that runs both ends. Being told of a loss makes the sender code."""

    async def tick() -> None:
        while True:
            before_s = time.monotonic()
            await asyncio.sleep(TICK_S)
            lateness_s.append(time.monotonic() - before_s - TICK_S)

    lateness_s: list[float] = []
    file = random_file(folder / "file", 200_000_000)
    async with (
        tddnc.listen(LOOPBACK, 0, directory=folder / "stalls") as far,
        tddnc.connect(LOOPBACK, far.port, link=tddnc.Link(loss=0.1)) as near,
    ):
        ticking = asyncio.create_task(tick())
        await near.send_file(file)
        ticking.cancel()
    usual_s = statistics.quantiles(lateness_s, n=100)[98]
    print(f"A timer beside both ends is late by {usual_s * 1e3:.0f} ms (99 %), {max(lateness_s) * 1e3:.0f} ms at most")


def start_up() -> None:
    def least_s(command: list[str]) -> float:
        times_s = []
        for _ in range(15):
            start_s = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            times_s.append(time.perf_counter() - start_s)
        return min(times_s)

    ratio = least_s([*TDDNC, "--help"]) / least_s([sys.executable, "-c", "import asyncio"])
    print(f"tddnc --help takes {ratio:.1f} times as long as importing asyncio")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs="*", default=[100, 1000])
    parser.add_argument("--senders", type=int, default=200)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for megabytes in arguments.megabytes:
            one_file(Path(name), megabytes * 1_000_000)
        many_senders(Path(name), arguments.senders)
        asyncio.run(stalls(Path(name)))
    start_up()


if __name__ == "__main__":
    main()

"""What a transfer does to a TCP flow that shares its bottleneck. It needs root, and Linux with `ip` and `tc`.

Three network namespaces make a sender, a router and a receiver. The router's token bucket is the bottleneck.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rig import TDDNC, random_file

RATE_BPS, QUEUE_BYTES = 20e6, 100_000
SETTLING_S, MEASURING_S = 4.0, 12.0
FAR = "192.0.2.130"
NEAR_SPACE, ROUTER_SPACE, FAR_SPACE = (f"tddnc{os.getpid()}{letter}" for letter in "nrf")

TCP_RECEIVER = f"""
import socket, time
connection, start_s, counted = socket.create_server(("", 5001)).accept()[0], time.monotonic(), 0
while (age_s := time.monotonic() - start_s) < {SETTLING_S + MEASURING_S}:
    counted += len(connection.recv(65536)) * (age_s > {SETTLING_S})
print(8 * counted / {MEASURING_S})
"""
TCP_SENDER = f"""
import contextlib, socket
connection = socket.create_connection(("{FAR}", 5001))
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
with contextlib.suppress(ConnectionError):
    for _ in range(1000):
        connection.sendall(bytes(100_000))
"""


@contextmanager
def network() -> Iterator[None]:
    def run(words: str) -> None:
        subprocess.run(words.split(), check=True)

    with ExitStack() as undo:
        for space in (NEAR_SPACE, ROUTER_SPACE, FAR_SPACE):
            run(f"ip netns add {space}")
            undo.callback(run, f"ip netns del {space}")
        for space, side, subnet in ((NEAR_SPACE, "near", 0), (FAR_SPACE, "far", 128)):
            run(f"ip -n {ROUTER_SPACE} link add {side} type veth peer name wire netns {space}")
            for owner, device, host in ((ROUTER_SPACE, side, 1), (space, "wire", 2)):
                run(f"ip -n {owner} addr add 192.0.2.{subnet + host}/25 dev {device}")
                run(f"ip -n {owner} link set {device} up")
            run(f"ip -n {space} route add default via 192.0.2.{subnet + 1}")
        run(f"ip netns exec {ROUTER_SPACE} sysctl -qw net.ipv4.ip_forward=1")
        run(f"tc -n {ROUTER_SPACE} qdisc add dev far root tbf rate {RATE_BPS:.0f} burst 3100 limit {QUEUE_BYTES}")
        yield


def tcp_share(file: Path, flags: list[str] | None) -> float:
    """The flow's goodput over the bottleneck's rate, beside a `send` with these flags, or alone."""
    with ExitStack() as running, tempfile.TemporaryDirectory() as inbox:

        def start(space: str, *command: object) -> subprocess.Popen[bytes]:
            words, environment = ["ip", "netns", "exec", space, *map(str, command)], {"XDG_STATE_HOME": inbox}
            process = subprocess.Popen(words, stdout=subprocess.PIPE, env=os.environ | environment)
            running.enter_context(process)
            running.callback(process.kill)
            return process

        flow = start(FAR_SPACE, sys.executable, "-c", TCP_RECEIVER)
        start(FAR_SPACE, *TDDNC, "recv", "--out", inbox, "--quiet")
        time.sleep(1.5)
        start(NEAR_SPACE, sys.executable, "-c", TCP_SENDER)
        if flags is not None:
            start(NEAR_SPACE, *TDDNC, "send", file, FAR, "--quiet", *flags)
        goodput_bps = float(flow.stdout.read())
        running.close()
    return goodput_bps / RATE_BPS


def main() -> None:
    if os.geteuid():
        sys.exit("network namespaces need root")
    cases = {
        "alone": None,
        "beside tddnc, untold": [],
        "beside tddnc, told the full rate": ["--rate", str(RATE_BPS)],
        "beside tddnc, told half the rate": ["--rate", str(RATE_BPS / 2)],
    }
    with tempfile.TemporaryDirectory() as folder, network():
        file = random_file(Path(folder, "file"), round(RATE_BPS / 8 * 2 * (SETTLING_S + MEASURING_S)))
        for name, flags in cases.items():
            print(f"TCP CUBIC {name}: {tcp_share(file, flags):.0%} of the bottleneck", flush=True)


if __name__ == "__main__":
    main()

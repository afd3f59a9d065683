"""Bytes that `auto` puts on the air, in both directions, beyond what a file and its losses force. In virtual time."""

import math

from tddnc import Link
from tddnc.channel.simulator import run_transfer
from tddnc.link import DEFAULT_MTU_BYTES, IPV4_UDP_BYTES

SIZE_BYTES = 10_000_000
PATHS = ((1.5e6, 0.25), (2e6, 2.6), (10e6, 0.005), (20e6, 0.05), (50e6, 0.6), (1e8, 0.02), (1e8, 0.25), (1e9, 0.001))
SEEDS = (1, 2, 3)


def excess(link: Link, told: bool, seed: int) -> float:
    datagrams = math.ceil(SIZE_BYTES / (DEFAULT_MTU_BYTES - IPV4_UDP_BYTES))
    forced_bytes = (SIZE_BYTES + datagrams * IPV4_UDP_BYTES) / (1 - link.loss)
    outcome = run_transfer(link, SIZE_BYTES, seed=seed, told=None if told else Link())
    return (outcome.forward.bytes + outcome.back.bytes) / forced_bytes - 1


def main() -> None:
    for loss in (0.0, 0.1):
        for rate_bps, rtt_s in PATHS:
            link = Link(rate_bps=rate_bps, rtt_s=rtt_s, loss=loss)
            told, untold = (" ".join(f"{excess(link, each, seed):.1%}" for seed in SEEDS) for each in (True, False))
            print(f"loss {loss:3.0%} {rate_bps / 1e6:6g} Mbit/s {rtt_s:5} s  told {told}  untold {untold}", flush=True)


if __name__ == "__main__":
    main()

"""Efficiency of `auto` on random links, in virtual time: the median, the worst tenth and the worst links.

Efficiency is the time that a perfect, headerless, full-duplex code needs under the same losses, over ours.
"""

import argparse
import math
import statistics
from dataclasses import dataclass
from random import Random

from tddnc import Link
from tddnc.channel.losses import limit_s
from tddnc.channel.simulator import Outcome, run_transfer

MAX_PACKETS = 6000


@dataclass(frozen=True)
class Case:
    seed: int
    link: Link
    size_bytes: int
    queue_bytes: int | None

    def run(self, told: bool) -> Outcome:
        known = None if told else Link(mtu_bytes=self.link.mtu_bytes)
        return run_transfer(self.link, self.size_bytes, seed=self.seed, told=known, queue_bytes=self.queue_bytes)

    def efficiency(self, told: bool) -> float:
        return limit_s(self.link, self.size_bytes, self.seed) / self.run(told).seconds


def random_case(seed: int) -> Case:
    """A transfer of 5 to 60 turns' time and at least 30 packets. Each oddity is in about a third of the links."""
    rng = Random(seed)

    def between(low: float, high: float) -> float:
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")

    def sometimes(value: float) -> float | None:
        return value if rng.random() < 1 / 3 else None

    while True:
        rate_bps, rtt_s = between(2400, 5e7), between(0.005, 10)
        loss = rng.choice([0.0, between(0.005, 0.1), between(0.1, 0.6), between(0.1, 0.6)])
        ack_loss = sometimes(round(rng.uniform(0, 0.7), 2))
        mtu_bytes = rng.choice([128, 256, 576]) if rate_bps < 30_000 else rng.choice([576, 1280, 1500, 1500])
        link = Link(
            rate_bps=rate_bps,
            rtt_s=rtt_s,
            loss=loss,
            ack_loss=ack_loss,
            loss_burst=sometimes(between(3, 12)),
            turnaround_s=sometimes(between(0.01, 1)),
            mtu_bytes=mtu_bytes,
        )
        turn_s = max(rtt_s, 2 * (link.turnaround_s or 0) - rtt_s)
        packets = max(between(30, 300), between(5, 60) * turn_s * rate_bps * (1 - loss) / 8 / mtu_bytes)
        queue_frames = sometimes(between(4, 32))
        if packets <= MAX_PACKETS:
            return Case(seed, link, round(packets * (mtu_bytes - 28)), queue_frames and round(queue_frames * mtu_bytes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--worst", type=int, default=5, help="how many of the worst links to list")
    arguments = parser.parse_args()
    cases = [random_case(arguments.first_seed + number) for number in range(arguments.links)]
    for told in (True, False):
        results = sorted(((case.efficiency(told), case) for case in cases), key=lambda result: result[0])
        scores = [score for score, _ in results]
        tenth = scores[: max(1, len(scores) // 10)]
        print(
            f"{'told' if told else 'untold'}: median {statistics.median(scores):.3f},"
            f" nine in ten above {tenth[-1]:.3f}, mean of the worst tenth {statistics.mean(tenth):.3f}"
        )
        for score, case in results[: arguments.worst]:
            values = " ".join(f"{name}={value:g}" for name, value in vars(case.link).items() if value is not None)
            print(f"  {score:.3f} seed={case.seed} {values} size={case.size_bytes} queue={case.queue_bytes}")


if __name__ == "__main__":
    main()

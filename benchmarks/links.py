"""Efficiency of `auto` on the six standard links, with real processes through `tddnc link`.

Efficiency is the time that a perfect, headerless, full-duplex code needs under the same losses, over ours.
All six links take about a quarter of an hour. Run it on a quiet machine.
"""

import argparse
import statistics

from rig import STANDARD_LINKS, transfer_s

from tddnc.channel.losses import limit_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("links", nargs="*", metavar="LINK", help=f"of {', '.join(STANDARD_LINKS)}; default: all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--full-duplex", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.links) - set(STANDARD_LINKS):
        parser.error(f"no such link: {', '.join(unknown)}")
    for name in arguments.links or STANDARD_LINKS:
        link, size_bytes = STANDARD_LINKS[name]
        for told in (True, False):
            scores = [
                limit_s(link, size_bytes, seed)
                / transfer_s(link, size_bytes, seed, told=told, full_duplex=arguments.full_duplex)
                for seed in range(1, arguments.seeds + 1)
            ]
            each = " ".join(f"{score:.2f}" for score in scores)
            print(
                f"{name:9} {'told' if told else 'untold':7} median {statistics.median(scores):.2f}  ({each})",
                flush=True,
            )


if __name__ == "__main__":
    main()

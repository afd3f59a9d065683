"""Time the planner and the commands built on it: python benchmarks/planner.py [--tables-only]

Each table is timed in CPU time, beside a plain scan of the same equations. Each command is timed as a whole process.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

from tddnc.planning.tables import optimal_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.plain_chain import plain_table

WAIT_FRAMES = 30
MAX_SCANNED_PACKETS = 256
TABLE_TARGETS_S = {1024: 0.05}

LINK = "--rate 1.5M --rtt 250ms --ack-loss 0.001"
# Each command, how often it is run, and its target in seconds.
COMMANDS = [
    (f"plan {LINK} --block 4096 --loss 0.1", 3, 1),
    (f"plan {LINK} --block 4096 --loss 0.99", 3, 1),
    (f"simulate {LINK} --block 10 --runs 1000 --scheme paper --loss 0.1", 1, 10),
    (f"simulate {LINK} --block 10 --runs 1000 --scheme paper --loss 0.8", 1, 10),
    (f"simulate {LINK} --block 10 --runs 1000 --scheme auto --loss 0.8", 1, 10),
    ("figures", 1, 120),
]


def time_tables() -> None:
    print("   M  loss  field      table  target  plain scan")
    for packets in (32, 256, 1024, 4096):
        for loss, field_bits in ((0.1, None), (0.5, None), (0.99, None), (0.3, 1)):
            uncached = partial(optimal_table.__wrapped__, packets, loss, WAIT_FRAMES, field_bits)
            table_s = min(timeit.repeat(uncached, number=1, repeat=5, timer=time.thread_time))
            target = f"{TABLE_TARGETS_S[packets] * 1e3:.0f} ms" if packets in TABLE_TARGETS_S else ""
            line = f"{packets:4} {loss:5} {'GF(2)' if field_bits else 'large':>6} {table_s * 1e3:7.1f} ms {target:>7}"
            if packets <= MAX_SCANNED_PACKETS and loss < 0.9:
                scan = partial(plain_table, packets, loss, 1, WAIT_FRAMES, field_bits=field_bits)
                line += f"  {timeit.timeit(scan, number=1, timer=time.thread_time) / table_s:.0f}x as long"
            print(line.rstrip(), flush=True)


def time_commands() -> None:
    print("\n elapsed       CPU  target  command")
    for command, repeats, target_s in COMMANDS:
        elapsed_s, cpu_s = min(time_command(command) for _ in range(repeats))
        print(f"{elapsed_s:6.2f} s  {cpu_s:6.2f} s  {target_s:4} s  tddnc {command}", flush=True)


def time_command(command: str) -> tuple[float, float]:
    """Elapsed and CPU seconds. On a busy machine only the second means much."""
    with tempfile.TemporaryDirectory() as folder:
        before, start_s = os.times(), time.perf_counter()
        arguments = [sys.executable, "-m", "tddnc", *command.split(), "--quiet"]
        subprocess.run(arguments, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        elapsed_s, after = time.perf_counter() - start_s, os.times()
    return elapsed_s, after.children_user + after.children_system - before.children_user - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables-only", action="store_true", help="skip the commands, which take a minute or two")
    options = parser.parse_args()
    time_tables()
    if not options.tables_only:
        time_commands()


if __name__ == "__main__":
    main()

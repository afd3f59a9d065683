"""Time the N_i tables, beside a plain scan of the same equations in the same run: python benchmarks/planner.py"""

import sys
import timeit
from functools import partial
from pathlib import Path

from tddnc.planning.tables import optimal_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.plain_chain import plain_table

WAIT_FRAMES = 30
MAX_SCANNED_PACKETS = 256


def main() -> None:
    print("   M  loss  field    table   plain scan")
    for packets in (32, 256, 1024, 4096):
        for loss, field_bits in ((0.1, None), (0.5, None), (0.99, None), (0.3, 1)):
            uncached = partial(optimal_table.__wrapped__, packets, loss, WAIT_FRAMES, field_bits)
            table_s = min(timeit.repeat(uncached, number=1, repeat=5))
            line = f"{packets:4} {loss:5} {'GF(2)' if field_bits else 'large':>6} {table_s * 1e3:6.1f} ms"
            if packets <= MAX_SCANNED_PACKETS and loss < 0.9:
                scan = partial(plain_table, packets, loss, 1, WAIT_FRAMES, field_bits=field_bits)
                line += f"  {timeit.timeit(scan, number=1) / table_s:4.0f}x as long"
            print(line)


if __name__ == "__main__":
    main()

"""A buoy that reports made-up readings to shore_station.py, as messages over one connection.

python examples/buoy.py link.key HOST [PORT]
"""

import argparse
import asyncio
import json
import math
import sys
import time

import tddnc

# A first belief about the modem. The connection corrects it, and carries what it learns to the next message.
ACOUSTIC_MODEM = tddnc.Link(rate_bps=9600, rtt_s=2.7, loss=0.2, mtu_bytes=256)
TIDE_PERIOD_S = 44_714


def read_sensors(number: int) -> bytes:
    now_s = time.time()
    depth_m = 41 + 1.5 * math.sin(math.tau * now_s / TIDE_PERIOD_S)
    return json.dumps({"number": number, "time": round(now_s), "depth_m": round(depth_m, 2)}).encode()


async def report(key: str, host: str, port: int, count: int, period_s: float) -> None:
    async with tddnc.connect(host, port, link=ACOUSTIC_MODEM, key=key) as sender:
        for number in range(count):
            if number:
                await asyncio.sleep(period_s)
            sent = await sender.send(read_sensors(number))
            print(f"reading {number} confirmed after {sent.seconds:.2f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Report readings to a shore station.")
    parser.add_argument("key_file")
    parser.add_argument("host")
    parser.add_argument("port", type=int, nargs="?", default=9420)
    parser.add_argument("--count", type=int, default=10, help="readings to send")
    parser.add_argument("--period", type=float, default=5, help="seconds between readings")
    arguments = parser.parse_args()
    try:
        key = tddnc.load_key(arguments.key_file)
        asyncio.run(report(key, arguments.host, arguments.port, arguments.count, arguments.period))
    except tddnc.TddncError as error:
        sys.exit(str(error))

"""Send a file and show its progress. Start `tddnc recv` at the other end, then:

python examples/send_file.py photo.jpg HOST [PORT]
"""

import argparse
import asyncio
import sys

import tddnc


def show(progress: tddnc.Progress) -> None:
    state = "talking" if progress.talking else "listening"
    print(f"\r{progress.done_bytes:,} of {progress.total_bytes:,} bytes, {state:9}", end="", file=sys.stderr)


async def send(path: str, host: str, port: int) -> None:
    async with tddnc.connect(host, port) as sender:
        report = await sender.send_file(path, progress=show)
    print(file=sys.stderr)
    print(f"{report.bytes:,} bytes confirmed after {report.seconds:.2f} s, over {report.link}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Send a file and show its progress.")
    parser.add_argument("path")
    parser.add_argument("host")
    parser.add_argument("port", type=int, nargs="?", default=9420)
    arguments = parser.parse_args()
    try:
        asyncio.run(send(arguments.path, arguments.host, arguments.port))
    except tddnc.TddncError as error:
        sys.exit(str(error))

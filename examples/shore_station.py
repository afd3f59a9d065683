"""A shore station for any number of senders that hold its key: prints their messages and saves their files.

tddnc keygen > link.key
python examples/shore_station.py link.key inbox
"""

import argparse
import asyncio
import contextlib
import sys

import tddnc


async def serve(key: str, directory: str, host: str | None, port: int) -> None:
    async with tddnc.listen(host, port, directory=directory, key=key, max_size_bytes=10**9) as receiver:
        print(f"listening on port {receiver.port}", flush=True)
        async for transfer in receiver:
            # Printed with repr, so that what a sender wrote cannot steer the terminal.
            what = transfer.data if transfer.data is not None else [str(path) for path in transfer.paths]
            print(f"{transfer.peer[0]} sent {what!r}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve many senders that share a key.")
    parser.add_argument("key_file")
    parser.add_argument("directory")
    parser.add_argument("--bind", help="listen on this address only")
    parser.add_argument("--port", type=int, default=9420)
    arguments = parser.parse_args()
    try:
        key = tddnc.load_key(arguments.key_file)
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(serve(key, arguments.directory, arguments.bind, arguments.port))
    except tddnc.TddncError as error:
        sys.exit(str(error))

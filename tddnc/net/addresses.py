"""Host names to socket addresses, and back to what a person would write."""

import socket
from typing import Any

from tddnc.errors import LocalError, UsageError

DEFAULT_PORT = 9420
MAX_PORT = 65535

Address = tuple[Any, ...]


def check_port(port: int, least: int) -> None:
    if not (isinstance(port, int) and least <= port <= MAX_PORT):
        raise UsageError(f"the port must be a whole number from {least} to {MAX_PORT}, not {port!r}")


def resolve(host: str, port: int) -> list[tuple[int, Address]]:
    """Each of the host's addresses with its family, best first. It blocks."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not a valid name"
        raise LocalError(f"cannot find the host {host!r} ({cause}); check its spelling or give an address") from None
    return list(dict.fromkeys((family, address) for family, _, _, _, address in found))


def host_and_port(address: Address) -> tuple[str, int]:
    """An IPv4 peer of a dual-stack socket gets its plain form."""
    host = str(address[0])
    return host.removeprefix("::ffff:") if "." in host else host, int(address[1])

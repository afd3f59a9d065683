"""Host names to socket addresses, and back to what a person would write."""

import socket

from tddnc.errors import LocalError, UsageError
from tddnc.net.udp import Address

DEFAULT_PORT = 9420


def check_port(port: int, least: int) -> None:
    if not (isinstance(port, int) and least <= port <= 65535):
        raise UsageError(f"the port must be a whole number from {least} to 65535, not {port!r}")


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

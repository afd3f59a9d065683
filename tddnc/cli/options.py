"""Flags and arguments that several commands share."""

import dataclasses
import functools
import ipaddress
from collections.abc import Callable
from typing import Any

import click

import tddnc
from tddnc.cli.output import Output
from tddnc.cli.units import RATE, SHARE, SIZE, TIME, format_number, format_rate, format_share, format_time
from tddnc.errors import UsageError
from tddnc.link import Link
from tddnc.net.addresses import DEFAULT_PORT, MAX_PORT

Callback = Callable[..., Any]

# For each field of Link: its flag, how it is read, how it is printed, and its help.
_LINK_FLAGS: dict[str, tuple[str, Any, Callable[[Any], str], str]] = {
    "rate_bps": ("--rate", RATE, format_rate, "Bits a second, of whole IP packets: 9600, 1.5M."),
    "rtt_s": ("--rtt", TIME, format_time, "Round-trip time: 250ms, 20min."),
    "loss": ("--loss", SHARE, format_share, "Share of frames lost: 10%, 0.1."),
    "ack_loss": ("--ack-loss", SHARE, format_share, "Loss on the way back, if it differs from --loss."),
    "loss_burst": ("--loss-burst", float, format_number, "Mean length of a run of losses, in frames."),
    "turnaround_s": ("--turnaround", TIME, format_time, "How long a station is deaf after it has talked."),
    "mtu_bytes": ("--mtu", SIZE, str, "Largest IP packet, in bytes."),
}


def link_options(callback: Callback) -> Callback:
    """Add the link's flags to a command, which gets them as `link`."""

    @functools.wraps(callback)
    def with_link(**values: Any) -> Any:
        link = Link(**{field: values.pop(field) for field in _LINK_FLAGS})
        return callback(link=link, **values)

    for field, (flag, kind, _, text) in reversed(_LINK_FLAGS.items()):
        click.option(flag, field, type=kind, help=text)(with_link)
    return with_link


def format_link(link: Link) -> str:
    """The flags that describe a link, ready to paste."""
    return " ".join(
        f"{flag} {show(value).replace(' ', '').removesuffix('bit/s')}"
        for field, (flag, _, show, _) in _LINK_FLAGS.items()
        if (value := getattr(link, field)) is not None
    )


def link_record(link: Link) -> dict[str, float | None]:
    """A link as `--json` shows it."""
    return dataclasses.asdict(link)


def output_options(callback: Callback) -> Callback:
    """Add `--json` and `--quiet` to a command, which gets them as `output`."""

    @click.option("--json", "as_json", is_flag=True, help="Print results as JSON, one object a line.")
    @click.option("--quiet", "-q", is_flag=True, help="Print no progress and no remarks.")
    @functools.wraps(callback)
    def with_output(*, as_json: bool, quiet: bool, **values: Any) -> Any:
        return callback(output=Output(as_json=as_json, quiet=quiet), **values)

    return with_output


def _load_key(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    return None if path is None or ctx.resilient_parsing else tddnc.load_key(path)


key_option = click.option(
    "--key-file",
    "key",
    type=click.Path(readable=False),
    metavar="FILE",
    callback=_load_key,
    help="Encrypt and authenticate with a key from `tddnc keygen`.",
)
field_option = click.option(
    "--field-bits", type=int, default=8, metavar="G", help="Code over GF(2^G), the same at both ends.  [default: 8]"
)


def parse_address(text: str) -> tuple[str, int | None]:
    """Split HOST[:PORT]. An IPv6 address needs brackets only before a port."""
    if _is_ipv6(text):
        return text, None
    if text.startswith("["):
        host, bracket, rest = text[1:].partition("]")
        valid = bool(bracket) and _is_ipv6(host) and rest[:1] in ("", ":")
    else:
        host = text.partition(":")[0]
        rest = text[len(host) :]
        valid = bool(host) and rest.count(":") <= 1 and not any(char in "/\\" or char.isspace() for char in host)
    if not valid:
        raise UsageError(f"{text!r} is not an address; give HOST, HOST:PORT or [IPV6]:PORT")
    return host, parse_port(rest[1:]) if rest else None


def parse_receiver(text: str, port_flag: int | None) -> tuple[str, int]:
    """Split HOST[:PORT], where the port may also come from --port or be the default."""
    host, port = parse_address(text)
    if port is None:
        return host, port_flag or DEFAULT_PORT
    if port_flag not in (None, port):
        raise UsageError(f"the address names port {port} and --port names {port_flag}; give one of them")
    return host, port


def parse_listen_address(text: str) -> tuple[str | None, int]:
    """Split [ADDR:]PORT."""
    host, port = (None, parse_port(text)) if text.isdecimal() else parse_address(text)
    if port is None:
        raise UsageError(f"{text!r} names no port; give PORT or ADDR:PORT")
    return host, port


def parse_port(text: str) -> int:
    if not (text.isdecimal() and len(text) <= len(str(MAX_PORT)) and int(text) <= MAX_PORT):
        raise UsageError(f"{text!r} is not a port; give a number up to {MAX_PORT}")
    return int(text)


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True

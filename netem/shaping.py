"""Turns a station's network device into one direction of the link."""

import json
import math
import subprocess
import time

from settings import Settings

from tddnc import LocalError
from tddnc.channel.losses import gilbert_chances
from tddnc.channel.model import default_queue_bytes
from tddnc.link import IPV4_UDP_BYTES

DEVICE = "eth0"
_SPLITTER = "splitter"
_ETHERNET_BYTES = 14


def routing_commands(mtu_bytes: int, own_ip: str, peer_ip: str, peer_mac: str) -> list[str]:
    """The commands that make frames reach the device one by one.

    netem takes a batch from segmentation offload for one packet, and would lose all copies of an ACK together. A device
    splits batches only after its own queue, so the route leads through a bridge in front of it that allows none.
    """
    return [
        f"ip link add {_SPLITTER} type bridge mcast_snooping 0",
        f"ip link set dev {DEVICE} master {_SPLITTER}",
        f"ip link set dev {_SPLITTER} mtu {mtu_bytes} gso_max_segs 1 up",
        f"ip route add {peer_ip} dev {_SPLITTER} src {own_ip}",
        # ARP would be lost like anything else, and stall the link for a second each time.
        f"ip neighbour replace {peer_ip} lladdr {peer_mac} dev {_SPLITTER} nud permanent",
    ]


def netem_commands(settings: Settings, loss: float) -> list[str]:
    """The commands that pace, delay and lose what this station sends."""
    delay_s = settings.rtt_s / 2
    # netem's limit counts the frames in flight too. Leave room for the smallest, so that the delay never drops one.
    in_flight_frames = settings.rate_bps * (delay_s + settings.jitter_s) / (8 * IPV4_UDP_BYTES)
    limit = math.ceil(in_flight_frames + default_queue_bytes(settings.link) / settings.mtu_bytes)
    add = f"tc qdisc add dev {DEVICE}"
    return [
        # The negative overhead leaves the Ethernet header out of the rate.
        f"{add} root handle 1: netem limit {limit} rate {settings.rate_bps:.0f}bit -{_ETHERNET_BYTES}"
        f" delay {delay_s * 1e6:.0f}us {settings.jitter_s * 1e6:.0f}us",
        # Loss comes second, because one netem drops before it paces, and a lost frame would use no air.
        f"{add} parent 1:1 handle 2: netem limit {limit} loss {_loss_model(loss, settings.loss_burst)}",
    ]


def _loss_model(loss: float, run_frames: float | None) -> str:
    if run_frames is None:
        return f"random {loss:.6%}"
    after_good, after_lost = gilbert_chances(loss, run_frames)
    # The chances to enter and to leave the bad state, then the loss in the bad and in the good state.
    return f"gemodel {after_good:.6%} {1 - after_lost:.6%} 100% 0%"


def shape(settings: Settings, loss: float, own_ip: str, peer_ip: str, peer_mac: str) -> None:
    for command in (*netem_commands(settings, loss), *routing_commands(settings.mtu_bytes, own_ip, peer_ip, peer_mac)):
        _run(command)


def own_addresses() -> tuple[str, str]:
    """This station's IP and MAC addresses."""
    (device,) = json.loads(_run(f"ip -json address show dev {DEVICE}"))
    return next(entry["local"] for entry in device["addr_info"] if entry["family"] == "inet"), device["address"]


def wait_until_quiet(settings: Settings) -> None:
    """Let the queue drain and the last answers land, so that one transfer does not hinder the next."""
    while any(qdisc["qlen"] for qdisc in json.loads(_run(f"tc -json -statistics qdisc show dev {DEVICE}"))):
        time.sleep(0.2)
    time.sleep(settings.rtt_s)


def _run(command: str) -> str:
    result = subprocess.run(command.split(), capture_output=True, text=True)
    if result.returncode == 0:
        return result.stdout
    cause = " ".join(result.stderr.split())
    # The second wording is that of kernels too old to explain their errors.
    if " qdisc add " in command and ("qdisc kind is unknown" in cause or "No such file" in cause):
        raise LocalError(
            "this kernel lacks sch_netem; run 'modprobe sch_netem' on the host, "
            "or use 'tddnc link', which emulates the same links without it"
        )
    raise LocalError(f"'{command}' failed: {cause}")

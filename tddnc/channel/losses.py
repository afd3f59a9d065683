"""Which frames a link erases, and the least time that those erasures allow a transfer.

A loss process is an endless iterator with one value for each frame that goes on the air: True erases it.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator

from tddnc.errors import UsageError
from tddnc.link import DEFAULT_MTU_BYTES, IPV4_UDP_BYTES, Link


def forward_losses_of(link: Link, seed: int) -> Iterator[bool]:
    """The link's losses from sender to receiver."""
    return random_losses(link.loss or 0.0, link.loss_burst, seed=f"{seed}/0")


def back_losses_of(link: Link, seed: int) -> Iterator[bool]:
    """The link's losses from receiver to sender, independent of the forward ones."""
    loss = link.loss if link.ack_loss is None else link.ack_loss
    return random_losses(loss or 0.0, link.loss_burst, seed=f"{seed}/1")


def random_losses(loss: float, run_frames: float | None = None, *, seed: int | str) -> Iterator[bool]:
    """Independent losses or, given the mean length of a run of them, Gilbert's two-state chain."""
    if loss == 0:
        return itertools.repeat(False)
    after_good, after_lost = (loss, loss) if run_frames is None else gilbert_chances(loss, run_frames)
    return _chain(loss, after_good, after_lost, random.Random(seed))


def gilbert_chances(loss: float, run_frames: float) -> tuple[float, float]:
    """The chances that a frame is lost after a good one and after a lost one."""
    # As many runs begin as end, and at least one good frame lies between two runs.
    after_good = loss / (1 - loss) / run_frames
    if after_good > 1 + 1e-9:
        raise UsageError(
            f"a loss of {loss * 100:g}% cannot come in runs as short as {run_frames:g} frames; "
            f"give a mean run of at least {math.ceil(loss / (1 - loss) * 100 - 1e-7) / 100:g}, or none"
        )
    return min(after_good, 1.0), 1 - 1 / run_frames


def replayed_losses(pattern: Iterable[object]) -> Iterator[bool]:
    """`pattern` over and over, where a true value erases a frame."""
    fates = [bool(fate) for fate in pattern]
    if not fates:
        raise UsageError("the pattern of losses is empty; give the fate of at least one frame")
    return itertools.cycle(fates)


def limit_s(link: Link, size_bytes: int, seed: int) -> float:
    """The time until a perfect, headerless, full-duplex code is confirmed under `Channel(link, seed=seed)`'s losses.

    Such a code splits the bytes evenly over the fewest packets, pays only for IP and UDP headers, and is done as soon
    as that many have arrived.
    """
    packets = max(1, math.ceil(size_bytes / ((link.mtu_bytes or DEFAULT_MTU_BYTES) - IPV4_UDP_BYTES)))
    arrivals = (sent for sent, erased in enumerate(forward_losses_of(link, seed), 1) if not erased)
    frames = next(itertools.islice(arrivals, packets - 1, None))
    frame_bits = 8 * (size_bytes / packets + IPV4_UDP_BYTES)
    return (link.rtt_s or 0.0) + frames * frame_bits / (link.rate_bps or math.inf)


def _chain(loss: float, after_good: float, after_lost: float, generator: random.Random) -> Iterator[bool]:
    """A Markov chain that starts in its steady state. The first three arguments are chances that a frame is lost."""
    draw = generator.random
    lost = draw() < loss
    while True:
        yield lost
        lost = draw() < (after_lost if lost else after_good)

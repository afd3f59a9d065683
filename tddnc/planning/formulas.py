"""Expected values for any table, the paper's closed forms, and the schemes that it compares itself with."""

import math
from collections.abc import Sequence

from tddnc.planning.chain import expected_cost, expected_costs
from tddnc.planning.model import Model


def expected_times_s(model: Model, bursts: Sequence[int]) -> tuple[float, ...]:
    """T_1..T_M under the table N_1..N_M."""
    field_bits = model.counted_field_bits
    costs = expected_costs(bursts, model.loss, field_bits, round_cost=model.wait_s, frame_cost=model.frame_s)
    return tuple(cost / (1 - model.ack_loss) for cost in costs)


def expected_time_s(model: Model, bursts: Sequence[int]) -> float:
    """T_M alone."""
    return _expected(model, bursts, frame_cost=model.frame_s, round_cost=model.wait_s)


def expected_rounds(model: Model, bursts: Sequence[int]) -> float:
    return _expected(model, bursts, frame_cost=0, round_cost=1)


def expected_frames(model: Model, bursts: Sequence[int]) -> float:
    return _expected(model, bursts, frame_cost=1, round_cost=0)


def window_table(packets: int, window: int) -> tuple[int, ...]:
    """The fixed maximum window: N_i = min(i, omega)."""
    return tuple(min(state, window) for state in range(1, packets + 1))


def expected_arrivals(packets: int, field_bits: int) -> float:
    """How many random packets over GF(2^g) must arrive, on average, until `packets` of them are independent."""
    return math.fsum(1 / (1 - 2.0 ** (-field_bits * state)) for state in range(1, packets + 1))


def full_duplex_s(model: Model) -> float:
    """The expected time if the sender could talk until it hears the ACK. No half-duplex table does better."""
    arrivals = expected_arrivals(model.packets, model.field_bits) if model.count_dependent else model.packets
    return model.rtt_s + arrivals * model.frame_s / (1 - model.loss) + model.ack_s / (1 - model.ack_loss)


def selective_repeat_bps(model: Model, window: int) -> float:
    return window * (1 - model.loss) * model.payload_bits / _uncoded_round_s(model, window)


def go_back_n_bps(model: Model, window: int) -> float:
    loss = model.loss
    # The packets of a window that come before its first loss. The closed form is 0/0 on a lossless link.
    in_order = (1 - loss) * -math.expm1(window * math.log1p(-loss)) / loss if loss else window
    return in_order * model.payload_bits / _uncoded_round_s(model, window)


def lambert_burst(loss: float, wait_frames: float) -> float:
    """The real N_1 that minimises T_1 in a large field: (1 + W_-1(-exp(-1 + ln Pe * w))) / ln Pe - w.

    That exponential underflows on fast links. With W = -(1 + x), the equation for W becomes
    x - ln(1 + x) = -ln Pe * w, and N_1 becomes ln(1 + x) / -ln Pe, in which nothing is tiny or cancels.
    """
    if loss == 0 or wait_frames == 0:
        return 0.0
    target = -math.log(loss) * wait_frames
    # The left side is convex and this start lies above the root, so Newton's steps descend until rounding stops them.
    root = target + math.sqrt(2 * target)
    while 0 < (closer := root - (root - math.log1p(root) - target) * (1 + root) / root) < root * (1 - 1e-15):
        root = closer
    return math.log1p(root) / -math.log(loss)


def mean_throughput_bps(model: Model, frames: int) -> float:
    """E[n / T] for a block of one packet, sent in bursts of `frames`. It is never below eta."""
    useless = model.loss + (1 - model.loss) * (2.0**-model.field_bits if model.count_dependent else 0)
    again = model.ack_loss + (1 - model.ack_loss) * useless**frames
    mean_inverse_rounds = -(1 - again) * math.log1p(-again) / again if again else 1.0
    return model.payload_bits * mean_inverse_rounds / (frames * model.frame_s + model.wait_s)


def _expected(model: Model, bursts: Sequence[int], *, frame_cost: float, round_cost: float) -> float:
    cost = expected_cost(bursts, model.loss, model.counted_field_bits, round_cost=round_cost, frame_cost=frame_cost)
    return cost / (1 - model.ack_loss)


def _uncoded_round_s(model: Model, window: int) -> float:
    """A window of packets that carry no coefficients, and its wait. The paper's ARQ formulas lose no ACK."""
    return window * (model.header_bits + model.payload_bits) / model.rate_bps + model.wait_s

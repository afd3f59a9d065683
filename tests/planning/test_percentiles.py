import math

import pytest

from tddnc import Link, plan
from tddnc.planning.percentiles import WALKS, sample_times_s
from tddnc.planning.plan import describe


@pytest.mark.parametrize("field_bits", [1, 4, 8])
def test_the_walks_average_to_the_expected_time(field_bits):
    model = describe(Link(rate_bps=1e5, rtt_s=0.2, loss=0.4, ack_loss=0.2), block_packets=90, field_bits=field_bits)
    bursts, times_s = model.optimum()
    walks_s = sample_times_s(model, bursts)
    assert walks_s.mean() == pytest.approx(times_s[-1], abs=3 * walks_s.std() / math.sqrt(WALKS))


def test_stop_and_wait_has_geometric_percentiles():
    result = plan(Link(rate_bps=1e6, rtt_s=1, loss=0.4, ack_loss=0), table=[1])
    round_s = result.frame_s + result.wait_s
    assert (result.p50_s, result.p90_s) == pytest.approx((round_s, 3 * round_s))
    assert 5 <= round(result.p99_s / round_s) <= 6  # five rounds suffice in 98.98 % of transfers


def test_a_table_of_endless_rounds_is_not_sampled():
    assert plan(Link(rate_bps=1e6, rtt_s=1, loss=0.99), table=[1] * 1000).p50_s is None

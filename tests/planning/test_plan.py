import math

import pytest

from tddnc import Link, UsageError, plan

GEO = Link(rate_bps=1.5e6, rtt_s=0.25, loss=0.1)


def satellite(loss, **choices):
    link = Link(rate_bps=1.5e6, rtt_s=0.25, loss=loss, ack_loss=0.001)
    return plan(link, block_packets=10, payload_bits=10000, header_bits=80, field_bits=100, ack_bits=100, **choices)


def against_arq(rate_bps, loss=0.8):
    link = Link(rate_bps=rate_bps, rtt_s=0.25, loss=loss, ack_loss=0)
    return plan(link, block_packets=10, payload_bits=10000, header_bits=80, field_bits=20, ack_bits=100)


@pytest.mark.parametrize(
    ("loss", "bursts", "time_s", "full_duplex_s", "window_ratios"),
    [
        (0.01, (1, 2, 4, 5, 6, 7, 8, 9, 10, 11), 0.33300, 0.32468, (8.02, 1.85, 1.78, 1.08)),
        (0.1, (2, 3, 5, 6, 7, 9, 10, 11, 12, 13), 0.35568, 0.33214, (8.62, 2.33, 1.90, 1.57)),
        (0.3, (3, 5, 7, 9, 10, 12, 14, 15, 17, 19), 0.40014, 0.35559, (10.35, 3.08, 2.50, 2.36)),
        (0.5, (5, 8, 10, 13, 15, 17, 20, 22, 24, 26), 0.46887, 0.39780, (12.96, 4.06, 3.44, 3.35)),
        (0.8, (11, 17, 23, 29, 35, 40, 45, 51, 56, 61), 0.78407, 0.61940, (20.80, 6.96, 6.16, 6.10)),
    ],
)
def test_the_satellite_example(loss, bursts, time_s, full_duplex_s, window_ratios):
    result = satellite(loss)
    assert bursts == result.N
    assert (result.T[-1], result.full_duplex_s) == pytest.approx((time_s, full_duplex_s), abs=5e-6)
    ratios = [satellite(loss, window_packets=window).window_s / result.full_duplex_s for window in (1, 5, 9, 10)]
    assert ratios == pytest.approx(window_ratios, abs=5e-3)


@pytest.mark.parametrize(
    ("rate_bps", "throughputs_bps"),
    [(0.1e6, (16353, 15886, 1986)), (1.5e6, (133570, 63038, 7880)), (10e6, (293913, 76896, 9612))],
)
def test_the_comparison_with_arq(rate_bps, throughputs_bps):
    result = against_arq(rate_bps)
    found_bps = (result.throughput_bps, result.selective_repeat_bps, result.go_back_n_bps)
    assert found_bps == pytest.approx(throughputs_bps, abs=0.5)


def test_the_papers_claims():
    worst = satellite(0.8)
    assert round(100 * (worst.T[-1] / worst.full_duplex_s - 1), 1) == 26.6
    assert all(satellite(0.8, window_packets=window).window_s >= 5 * worst.full_duplex_s for window in range(1, 11))
    fast = against_arq(10e6)
    assert fast.throughput_bps > 3 * fast.selective_repeat_bps


def test_go_back_n_meets_selective_repeat_without_loss():
    result = against_arq(1e6, loss=0)
    assert result.go_back_n_bps == result.selective_repeat_bps == pytest.approx(against_arq(1e6, 1e-12).go_back_n_bps)


def test_the_default_frame_is_the_one_on_the_wire():
    link = Link(rate_bps=8000, rtt_s=0.1, loss=0.1, turnaround_s=0.3, mtu_bytes=200)
    result = plan(link, block_packets=5, field_bits=20)
    assert (result.frame_bits, result.payload_bits) == (8 * (28 + 10 + 13 + 145), 8 * 145)  # whole 20-bit symbols
    assert result.wait_s == pytest.approx(0.1 + 0.042 + 2 * 0.2)
    assert result.ack_loss == 0.1


@pytest.mark.parametrize(
    ("choices", "counted"),
    [
        ({"field_bits": 1}, True),
        ({"field_bits": 8}, False),
        ({"field_bits": 1, "header_bits": 80}, False),
        ({"field_bits": 1, "header_bits": 80, "count_dependent": True}, True),
        ({"field_bits": 1, "count_dependent": False}, False),
    ],
)
def test_when_dependent_packets_count(choices, counted):
    result = plan(Link(rate_bps=1e6, rtt_s=0.1), block_packets=8, **choices)
    assert (result.N[-1] > 8) == counted


def test_single_frames_over_gf2_number_the_expected_arrivals():
    result = plan(Link(rate_bps=1e6, rtt_s=0.1), field_bits=1, table=[1] * 40)
    assert result.frames == pytest.approx(result.arrivals) == pytest.approx(40 + 1.6066951524)  # Erdos-Borwein
    assert result.rounds == pytest.approx(result.frames)


def test_rounds_and_frames_add_up_to_time_and_energy():
    result = satellite(0.5, transmit_w=20, listen_w=2)
    talking_s, listening_s = result.frames * result.frame_s, result.rounds * result.wait_s
    assert talking_s + listening_s == pytest.approx(result.T[-1])
    assert result.energy_j == pytest.approx(20 * talking_s + 2 * listening_s)
    assert satellite(0.5).energy_j is None


@pytest.mark.parametrize("rate_bps", [300, 1.5e6, 1e8, 1e12])
@pytest.mark.parametrize("loss", [0.001, 0.5, 0.99])
def test_lamberts_burst_is_the_real_minimum(rate_bps, loss):
    result = plan(Link(rate_bps=rate_bps, rtt_s=0.25, loss=loss), block_packets=1)
    frames, wait_frames = result.lambert_n1, result.wait_s / result.frame_s
    assert -(frames + wait_frames) * math.log(loss) == pytest.approx(loss**-frames - 1, rel=1e-9)  # dT/dN = 0
    assert result.N[0] in (math.floor(frames), math.ceil(frames))


def test_the_mean_throughput_of_one_packet_is_its_series():
    result = plan(Link(rate_bps=1e6, rtt_s=0.1, loss=0.6, ack_loss=0.3), block_packets=1)
    done = 0.7 * (1 - 0.6 ** result.N[0])
    round_s = result.N[0] * result.frame_s + result.wait_s
    series = sum(done * (1 - done) ** (rounds - 1) / (rounds * round_s) for rounds in range(1, 200))
    assert result.mean_throughput_bps == pytest.approx(result.payload_bits * series)
    assert result.mean_throughput_bps > result.throughput_bps


def test_a_bit_error_rate_hits_frames_and_acks_by_their_length():
    result = plan(Link(rate_bps=1e6, rtt_s=0.1), bit_error_rate=1e-4, header_bits=80, payload_bits=1000)
    assert (result.loss, result.ack_loss) == pytest.approx((1 - 0.9999 ** (80 + 1000 + 8 * 32), 1 - 0.9999**100))


@pytest.mark.parametrize(
    ("link", "choices", "cause"),
    [
        (Link(rtt_s=1), {}, "rate and round trip"),
        (GEO, {"block_packets": 4097}, "from 1 to 4096"),
        (GEO, {"block_packets": 2.5}, "whole number"),
        (GEO, {"payload_bits": 0}, "payload"),
        (GEO, {"field_bits": 0}, "coefficient"),
        (GEO, {"window_packets": 0}, "window"),
        (GEO, {"listen_w": math.nan}, "listen power"),
        (GEO, {"bit_error_rate": 1e-5}, "only one"),
        (GEO, {"table": [1, 0]}, "N_2"),
        (GEO, {"table": [1, 2], "block_packets": 3}, "blocks of 2"),
        (GEO, {"optimize": "block", "block_packets": 3}, "both given and optimized"),
        (GEO, {"optimize": "payload", "header_bits": 80}, "always better"),
        (Link(rate_bps=1e6, rtt_s=1), {"bit_error_rate": 0.01}, "hardly any frame"),
        (Link(rate_bps=1e6, rtt_s=1), {"bit_error_rate": 0.5}, "hardly any ACK"),
        (Link(rate_bps=1e6, rtt_s=1, mtu_bytes=100), {"block_packets": 80}, "does not fit the MTU"),
    ],
)
def test_impossible_parameters_name_their_cause(link, choices, cause):
    with pytest.raises(UsageError, match=cause):
        plan(link, **choices)

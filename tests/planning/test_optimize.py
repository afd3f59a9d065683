import pytest

from tddnc import Link, plan
from tddnc.planning.plan import describe

LINK = Link(rate_bps=1.5e6, rtt_s=0.25)
PAPER = {"header_bits": 80, "field_bits": 100, "bit_error_rate": 1e-4}


def best_bps(link, blocks, payloads, **choices):
    return max(
        describe(link, block_packets=packets, payload_bits=bits, **choices).optimal_throughput_bps()
        for packets in blocks
        for bits in payloads
    )


def test_the_best_block_matches_a_scan():
    found = plan(LINK, optimize="block", payload_bits=5000, **PAPER)
    assert found.payload_bits == 5000
    assert found.throughput_bps == pytest.approx(best_bps(LINK, range(1, 120), [5000], **PAPER), rel=1e-3)


def test_the_best_payload_matches_a_scan():
    found = plan(LINK, optimize="payload", block_packets=10, **PAPER)
    assert found.block_packets == 10
    assert found.throughput_bps == pytest.approx(best_bps(LINK, [10], range(100, 40000, 50), **PAPER), rel=1e-3)


def test_the_best_pair_matches_a_scan():
    scanned_bps = best_bps(LINK, range(10, 50), range(5000, 15000, 500), **PAPER)
    assert plan(LINK, optimize="both", **PAPER).throughput_bps == pytest.approx(scanned_bps, rel=1e-3)


@pytest.mark.parametrize("optimize", ["block", "both"])
def test_without_bit_errors_the_frame_fills_the_mtu(optimize):
    link = Link(rate_bps=9600, rtt_s=3, loss=0.2, mtu_bytes=128)
    found = plan(link, optimize=optimize)
    assert found.frame_bits == 8 * 128
    assert found.throughput_bps == pytest.approx(best_bps(link, range(1, 90), [None]), rel=1e-3)


def test_with_bit_errors_and_no_payload_every_block_fills_the_mtu():
    found = plan(LINK, optimize="block", bit_error_rate=1e-4)
    assert found.frame_bits == 8 * 1500
    assert found.throughput_bps == pytest.approx(best_bps(LINK, range(1, 200), [None], bit_error_rate=1e-4), rel=1e-3)

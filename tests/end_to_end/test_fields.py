"""The fields other than GF(2^8). galois takes seconds to warm up at each end, so one runs unless all are asked for."""

import os

import pytest
from support.processes import random_file, same_bytes
from support.scripted_relay import ScriptedRelay, lossy

slow = pytest.mark.skipif(not os.environ.get("TDDNC_TEST_ALL_FIELDS"), reason="set TDDNC_TEST_ALL_FIELDS=1")


@pytest.mark.parametrize("field_bits", [1, *(pytest.param(bits, marks=slow) for bits in (4, 16, 20, 100))])
def test_a_file_crosses_30_percent_loss(field_bits, processes, tmp_path):
    pytest.importorskip("galois")
    source = random_file(tmp_path / "data.bin", 50_000)
    receiver = processes.receiver("--field-bits", field_bits)
    link = ["--rate", "10M", "--rtt", "20ms", "--loss", "30%"]
    with ScriptedRelay(receiver.port, forward=lossy(0.3, seed=1), back=lossy(0.3, seed=2)) as relay:
        processes.send(source, relay.address, "--scheme", "paper", "--field-bits", field_bits, *link)
    assert same_bytes(source, receiver.out / "data.bin")

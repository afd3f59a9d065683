"""docs/coding.md says what the code does, and its generator is as good as chance."""

import re
from pathlib import Path

import numpy as np
import pytest

from tddnc.coding.decoder import Decoder
from tddnc.coding.encoder import Encoder
from tddnc.coding.fields import FIELD_BITS, POLYNOMIALS, get_field, payload_unit_bytes
from tddnc.coding.vectors import seeded_vectors

PAGE = (Path(__file__).parents[2] / "docs" / "coding.md").read_text(encoding="utf-8")


def table(first_headings):
    lines = PAGE[PAGE.index(first_headings) :].split("\n\n")[0].splitlines()[2:]
    assert lines
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def rows_of(text):
    return np.array([list(bytes.fromhex(row)) for row in text.split()], np.uint8)


def test_the_table_of_fields():
    documented = {
        int(bits): (sum(1 << int(power) for power in re.findall(r"x\^(\d+)", polynomial)) + 1, int(unit))
        for bits, polynomial, unit in table("| g | Polynomial")
    }
    assert documented == {bits: (POLYNOMIALS[bits], payload_unit_bytes(bits)) for bits in FIELD_BITS}


@pytest.mark.parametrize("bits", FIELD_BITS[1:])
def test_each_polynomial_makes_a_field_that_x_generates(bits):
    galois = pytest.importorskip("galois")
    assert galois.Poly.Int(POLYNOMIALS[bits]).is_primitive()


def test_the_coded_examples():
    pytest.importorskip("galois")
    examples = table("| g | Packets")
    assert [int(bits) for bits, *_ in examples] == list(FIELD_BITS)
    for bits, packets, vector, payload in examples:
        assert Encoder(rows_of(packets), get_field(int(bits))).explicit(rows_of(vector)).tobytes().hex() == payload


def test_the_seeded_examples(byte_field):
    for packets, index, first, last in table("| M | Index"):
        vector = seeded_vectors(int(index), 1, int(packets), byte_field).tobytes()
        assert (vector[:8].hex(), vector[-1:].hex()) == (first, last)


@pytest.mark.parametrize("packets", [1, 2, 3, 4, 5, 255, 4096])
def test_the_printed_generator(byte_field, packets):
    printed = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], printed)
    for first in (packets, 65533):
        expected = [
            [printed["coefficient"](packets, index, column) for column in range(packets)]
            for index in range(first, first + 3)
        ]
        assert seeded_vectors(first, 3, packets, byte_field).tolist() == expected


def test_seeded_coefficients_are_uniform_and_never_zero():
    counts = np.bincount(seeded_vectors(1024, 1020, 1024, get_field(8)).ravel())
    assert counts[0] == 0
    assert np.all(abs(counts[1:] - 4096) < 5 * 64)


@pytest.mark.parametrize("lost", [(0, 1), (0, 4, 8), (3, 35, 63), (60, 61, 62, 63)])
def test_seeded_packets_are_dependent_no_more_often_than_random_ones(lost):
    field, trials, failures = get_field(8), 3000, 0
    for trial in range(trials):
        decoder = Decoder(len(lost), 0, field)
        for vector in seeded_vectors(64 + trial * len(lost), len(lost), 64, field).take(lost, axis=1):
            decoder.add_explicit(vector, b"")
        failures += decoder.missing > 0
    expected = trials / 255  # The share of square matrices over GF(256) that are singular.
    assert abs(failures - expected) < 3 * expected**0.5

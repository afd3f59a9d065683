"""Every field: its sizes, its packing, and blocks coded over it."""

import random
import sys

import numpy as np
import pytest

from tddnc.coding.decoder import Decoder
from tddnc.coding.encoder import Encoder
from tddnc.coding.fields import FIELD_BITS, galois_array_type, get_field, payload_unit_bytes, vector_bytes
from tddnc.errors import LocalError, UsageError


@pytest.fixture(params=FIELD_BITS)
def field(request):
    pytest.importorskip("galois")
    return get_field(request.param)


def symbols_of(packed, bits):
    """Unpacks rows of bytes with Python's integers alone."""
    texts = ["".join(f"{byte:08b}" for byte in row) for row in packed.tolist()]
    rows = [[int(text[end - bits : end], 2) for end in range(bits, len(text) + 1, bits)] for text in texts]
    return np.array(rows, object if bits > 32 else np.uint32)


def test_sizes():
    assert [payload_unit_bytes(bits) for bits in FIELD_BITS] == [1, 1, 1, 2, 5, 25]
    assert [vector_bytes(bits, 9) for bits in FIELD_BITS] == [2, 5, 9, 18, 23, 113]


def test_an_unknown_field_is_refused():
    with pytest.raises(UsageError, match="1, 4, 8, 16, 20, 100, not 7"):
        get_field(7)


def test_a_platform_without_galois_is_told_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "galois", None)
    with pytest.raises(LocalError, match=r"GF\(2\^16\) needs the galois package"):
        galois_array_type(16)


def test_other_fields_refuse_split_symbols_and_seeded_vectors():
    pytest.importorskip("galois")
    with pytest.raises(UsageError, match="multiple of 25 bytes"):
        Decoder(3, 30, get_field(100))
    with pytest.raises(UsageError, match=r"GF\(2\^8\) only"):
        Decoder(3, 25, get_field(100)).add_indexed(3, bytes(25))


def test_the_encoder_agrees_with_galois(field, random_bytes, galois_product):
    block = random_bytes(5, 50)
    encoder = Encoder(block, field)
    vectors = encoder.random_vectors(7, random.Random(1))
    expected = galois_product(symbols_of(vectors, field.bits)[:, :5], symbols_of(block, field.bits), field.bits)
    assert np.array_equal(symbols_of(encoder.explicit(vectors), field.bits), expected)
    assert encoder.explicit(vectors[:0]).shape == (0, 50)


def test_random_vectors_use_every_bit_but_the_padding(field):
    vectors = Encoder(np.zeros((5, 50), np.uint8), field).random_vectors(2000, random.Random(1))
    shares = np.unpackbits(vectors, axis=1).mean(axis=0)
    assert vectors.shape == (2000, vector_bytes(field.bits, 5))
    assert np.all(abs(shares[: 5 * field.bits] - 0.5) < 0.05)
    assert not shares[5 * field.bits :].any()


@pytest.mark.parametrize("packets", [1, 3, 19])
def test_a_block_decodes_without_compiling_anything(field, random_bytes, packets):
    from numba.core.event import install_recorder

    block, rng = random_bytes(packets, 50), random.Random(packets)
    with install_recorder("numba:compile") as compilations:
        encoder, decoder = Encoder(block, field), Decoder(packets, 50, field)
        vectors = encoder.random_vectors(packets + 20, rng)
        for vector, payload in zip(vectors, encoder.explicit(vectors), strict=True):
            if packets > 1 and rng.random() < 0.3:
                index = rng.randrange(packets)
                decoder.add_indexed(index, block[index])
            decoder.add_explicit(vector.tobytes(), payload.tobytes())
        assert np.array_equal(decoder.decode(), block)
    assert not compilations.buffer

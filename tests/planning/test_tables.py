import random

import numpy as np
import pytest
from support.plain_chain import plain_table

from tddnc.errors import UsageError
from tddnc.planning.chain import expected_cost, expected_costs
from tddnc.planning.tables import burst_lengths, optimal_table


@pytest.mark.parametrize("field_bits", [None, 1, 4])
@pytest.mark.parametrize("seed", range(12))
def test_the_fast_search_equals_the_exhaustive_one(seed, field_bits):
    draw = random.Random(seed)
    packets, loss, wait_frames = draw.randint(1, 30), draw.uniform(0, 0.9), 10 ** draw.uniform(-3, 3)
    bursts, costs = optimal_table(packets, loss, wait_frames, field_bits)
    plain_bursts, plain_costs = plain_table(packets, loss, 1, wait_frames, field_bits=field_bits)
    assert bursts == plain_bursts
    assert costs == pytest.approx(plain_costs, rel=1e-9)


@pytest.mark.parametrize(
    ("packets", "loss", "wait_frames", "field_bits"),
    [
        (12, 0.99, 40, None),
        (4, 0.999, 3, None),
        (300, 0.4, 100, None),
        (120, 0.3, 20, 1),
        (8, 0, 5, 1),
        (6, 0.5, 1, None),  # N_1 = 1 and N_1 = 2 tie
        (6, 0.5, 0, None),
        (6, 0, 0, None),
        (6, 1e-300, 7, None),
    ],
)
def test_edges_and_ties_equal_the_exhaustive_search(packets, loss, wait_frames, field_bits):
    assert (
        burst_lengths(packets, loss, wait_frames, field_bits)
        == plain_table(packets, loss, 1, wait_frames, field_bits=field_bits)[0]
    )


@pytest.mark.parametrize(("loss", "wait_frames"), [(0.1, 1e9), (0.99, 50), (0.99, 1e9)])
def test_the_largest_table_cannot_be_improved_by_one_frame(loss, wait_frames):
    bursts, costs = optimal_table(4096, loss, wait_frames, None)
    assert np.all(np.diff(bursts) > 0)
    for change in (-1, 1):
        changed = (*bursts[:-1], bursts[-1] + change)
        assert expected_costs(changed, loss, round_cost=wait_frames)[-1] > costs[-1]


@pytest.mark.parametrize("field_bits", [None, 1])
def test_any_table_is_priced_as_the_equations_price_it(field_bits):
    bursts = (4, 1, 9, 2, 2, 30, 3)
    plain_costs = plain_table(7, 0.35, 1, 6, field_bits=field_bits, bursts=bursts)[1]
    assert expected_costs(bursts, 0.35, field_bits, round_cost=6) == pytest.approx(plain_costs, rel=1e-12)


@pytest.mark.parametrize("field_bits", [None, 1, 4])
@pytest.mark.parametrize("bursts", [(3,), (7,) * 400, tuple(range(1, 401)), tuple(range(2, 802, 2))], ids=max)
def test_skipping_unreachable_states_changes_nothing(bursts, field_bits):
    every_cost = expected_costs(bursts, 0.2, field_bits, round_cost=6)
    assert expected_cost(bursts, 0.2, field_bits, round_cost=6) == every_cost[-1]


@pytest.mark.parametrize("arguments", [(0, 0.1, 1), (4097, 0.1, 1), (1, 1, 1), (1, np.nan, 1), (1, 0.1, np.inf)])
def test_impossible_arguments_are_refused(arguments):
    with pytest.raises(UsageError):
        burst_lengths(*arguments)

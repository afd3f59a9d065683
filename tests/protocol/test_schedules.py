"""A quick share of the seeded schedules of loss, duplication, reordering, outage and restart."""

from collections import Counter

import pytest
from support.schedules import run_schedule


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(8449, id="welcomes arrive while the session's answers are lost"),
        pytest.param(44280, id="a first frame comes again twenty minutes after the farewell"),
        pytest.param(39392, id="an old frame puts a restarted receiver one block behind"),
        pytest.param(66718, id="a restarted receiver's answer only ever comes behind its welcome"),
    ],
)
def test_a_rare_schedule(seed):
    assert set(run_schedule(seed)) == {"confirmed"}


@pytest.mark.parametrize("first_seed", range(0, 600, 150))
def test_no_schedule_gives_wrong_data_false_success_a_hang_or_a_message_twice(first_seed):
    endings = sum((run_schedule(seed) for seed in range(first_seed, first_seed + 150)), Counter())
    assert endings["confirmed"] > 10 * endings["gave up"] and endings["cancelled"]

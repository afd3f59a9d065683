"""Percentiles of a block's completion time.

The distinct times multiply with every round, so the distribution is sampled from the chain and not enumerated.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tddnc.planning.chain import dependent_states
from tddnc.planning.model import Model

WALKS = 20_000
MAX_ROUNDS = 300  # walks that take more ACKs than this, on average, are too slow to sample


def percentiles_s(times_s: ArrayLike) -> tuple[float, float, float]:
    """The 50th, 90th and 99th percentiles, each a time that occurred."""
    median, p90, p99 = np.percentile(np.asarray(times_s), (50, 90, 99), method="inverted_cdf").tolist()
    return median, p90, p99


def sample_times_s(model: Model, bursts: Sequence[int]) -> NDArray[np.float64]:
    """The completion times of `WALKS` walks down the chain. The same arguments give the same walks."""
    generator = np.random.default_rng(0)
    table = np.array([0, *bursts])
    times_s = np.zeros(WALKS)
    walks = np.arange(WALKS)
    states = np.full(WALKS, model.packets)
    while walks.size:
        frames = table[states]
        # A round whose ACK is lost changes nothing, so only the last try draws arrivals.
        tries = generator.geometric(1 - model.ack_loss, walks.size)
        times_s[walks] += tries * (frames * model.frame_s + model.wait_s)
        states = _states_after(states, generator.binomial(frames, 1 - model.loss), model, generator)
        walks, states = walks[states > 0], states[states > 0]
    return times_s


def _states_after(
    states: NDArray[np.int64], arrivals: NDArray[np.int64], model: Model, generator: np.random.Generator
) -> NDArray[np.int64]:
    independent = np.clip(states - dependent_states(model.counted_field_bits), 0, arrivals)
    states, arrivals = states - independent, arrivals - independent
    while (open_ := (states > 0) & (arrivals > 0)).any():
        states = states - (open_ & (generator.random(states.size) >= np.exp2(-model.field_bits * states)))
        arrivals = arrivals - 1
    return states

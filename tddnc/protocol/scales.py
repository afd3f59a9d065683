"""Logarithmic scales that fit times, rates and sizes of any magnitude into a few bits."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Scale:
    """Code c stands for `unit * (2 ** (c / steps) - 1)`: zero is exact, and the steps grow with the value."""

    unit: float
    steps: float
    bits: int

    def value(self, code: int) -> float:
        return self.unit * (math.exp2(code / self.steps) - 1)

    def above(self, value: float) -> int:
        return min(math.ceil(self._position(value) - 1e-9), (1 << self.bits) - 1)

    def below(self, value: float) -> int:
        return min(math.floor(self._position(value) + 1e-9), (1 << self.bits) - 1)

    def nearest(self, value: float) -> int:
        return min(round(self._position(value)), (1 << self.bits) - 1)

    def _position(self, value: float) -> float:
        return math.log2(1 + value / self.unit) * self.steps


COUNTDOWN_S = Scale(unit=1e-5, steps=120, bits=12)
PATIENCE_S = Scale(unit=1, steps=1, bits=4)
RATE_BPS = Scale(unit=10, steps=120, bits=12)
HEADROOM = Scale(unit=1, steps=12, bits=7)
LOSS_ODDS = Scale(unit=0.002, steps=8, bits=7)
LOSS_RUN = Scale(unit=0.125, steps=3, bits=5)
WINDOW_BYTES = Scale(unit=8192, steps=2, bits=5)
KERNEL_BYTES_PER_S = Scale(unit=5e7, steps=0.75, bits=3)

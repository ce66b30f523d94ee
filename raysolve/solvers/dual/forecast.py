"""Deciding, pass by pass, when the gap is worth testing."""

import math
from collections.abc import Iterator

# Testing the gap costs a third of a pass. So an epoch has this many, or as many as should end the
# fit if that is no more than one further. A long fit can afford to test less often.
_PASSES, _MOST_PASSES = 3, 8


class Forecast:
    """What the gap would be if it were tested now, going by the kernel's running estimates."""

    def __init__(self) -> None:
        self._gap, self.estimate, self.rate = math.inf, math.inf, 1.0
        self._shortfall = 1.5  # a measured gap over its estimate
        self._passes = 0

    def note_pass(self, estimate: float, share_of_rows: float) -> None:
        self._passes += 1
        if share_of_rows < 1:
            self._gap *= 1 - share_of_rows * (1 - self.rate)
            return
        # A pass's estimate is of the gap that it began with.
        known = 0 < estimate < self.estimate < math.inf
        self.rate = estimate / self.estimate if known else 1.0
        self.estimate, self._gap = estimate, self._shortfall * estimate * self.rate

    def note_test(self, gap: float) -> None:
        if 0 < 3 * self._gap < gap < math.inf:  # centres and L1 add to the rows' part
            self._shortfall *= gap / self._gap
        elif 0 < 3 * gap < self._gap < math.inf:
            self._shortfall = max(1.5, self._shortfall * gap / self._gap)
        self._gap = gap

    def shares_to_reach(self, target: float) -> Iterator[float]:
        """The share of the rows for each pass of an epoch."""
        passes = min(max(_PASSES, self._passes * 2 // 3), _MOST_PASSES)
        for done in range(passes + 1):
            ends_it = self._gap * self.rate < target < self._gap
            if done and (self._gap < target or (done == passes and not ends_it)):
                return
            needed = 1 - 0.7 * target / self._gap if ends_it else 1.0
            yield min(1.0, needed / max(1 - self.rate, 1e-3)) if ends_it else 1.0

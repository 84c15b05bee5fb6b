"""Delays, for a chip that sees the pack only once per step."""


class Holding:
    """Times how long each of several conditions has held."""

    def __init__(self) -> None:
        self._held_s: dict[int, float] = {}

    def elapsed(self, condition: int, present: bool, dt_s: float, delay_s: float) -> bool:
        """True once, when the delay is over. A new condition counts from now, unless the step outlasts the delay."""
        if not present:
            self._held_s.pop(condition, None)
            return False
        first = condition not in self._held_s
        held_s = 0.0 if first else self._held_s[condition] + dt_s
        if held_s >= delay_s - 1e-9 or dt_s > delay_s:
            self._held_s.pop(condition, None)
            return True
        self._held_s[condition] = held_s
        return False

    def clear(self) -> None:
        self._held_s.clear()

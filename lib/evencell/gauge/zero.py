"""Finds the current sensor's offset in the readings of a pack that is doing nothing."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.gauge.counter import Window
    from evencell.settings import Settings

_STILL_S = 120
_FLOAT_BAND_MV = 8


class Zero:
    def __init__(self) -> None:
        self._still_s = self._still_mah = 0.0
        self._proven = False  # it read next to nothing with both switches open, so a small current is a real one

    def reload(self, settings: "Settings") -> None:
        self._most_ma = settings["max_offset_ma"]
        self._float_mv = settings["full_mv"] - _FLOAT_BAND_MV

    def offset_ma(self, window: "Window") -> float | None:
        """The offset, each time the reading has stayed small for long enough."""
        most_ma = self._most_ma
        if window.switches_open and window.readings:
            if not self._proven and 5 * window.peak_ma <= most_ma:
                self._proven = True
                return window.mean_ma
        elif window.cell_mv > self._float_mv:  # a charger may still be holding the pack up
            most_ma = -1
        elif self._proven:
            most_ma //= 5
        if window.peak_ma > most_ma or not window.readings:
            self._still_s = self._still_mah = 0.0
            return None
        self._still_s += window.seconds
        self._still_mah += window.mah
        if self._still_s < _STILL_S:
            return None
        offset_ma = 3600 * self._still_mah / self._still_s
        self._still_s = self._still_mah = 0.0
        return offset_ma

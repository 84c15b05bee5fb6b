"""Safe limits for each cell chemistry. They seed the defaults of the settings table."""


class Chemistry:
    def __init__(
        self, *, min_mv: int, empty_mv: int, knee_mv: int, top_mv: int, full_mv: int, max_mv: int, flat: bool = False
    ) -> None:
        self.min_mv = min_mv  # the undervoltage trip cannot be set lower
        self.empty_mv = empty_mv  # the undervoltage trip
        self.knee_mv = knee_mv  # below it the voltage falls steeply, and cells drift far apart
        self.top_mv = top_mv  # above it a voltage difference mostly means a charge difference
        self.full_mv = full_mv  # what a charger holds
        self.max_mv = max_mv  # the overvoltage trip cannot be set higher
        self.flat = flat  # between the knees the voltage barely moves


CHEMISTRIES = {
    "nmc": Chemistry(min_mv=2500, empty_mv=2800, knee_mv=3300, top_mv=3900, full_mv=4200, max_mv=4400),
    "nca": Chemistry(min_mv=2400, empty_mv=2700, knee_mv=3250, top_mv=3900, full_mv=4200, max_mv=4350),
    "lco": Chemistry(min_mv=2500, empty_mv=2900, knee_mv=3500, top_mv=3900, full_mv=4200, max_mv=4450),
    "lmo": Chemistry(min_mv=2500, empty_mv=2900, knee_mv=3450, top_mv=3950, full_mv=4200, max_mv=4350),
    "lfp": Chemistry(min_mv=1900, empty_mv=2500, knee_mv=3100, top_mv=3380, full_mv=3600, max_mv=3850, flat=True),
}

_MAX_POINTS = 24  # what fits on one console line


def parse_ocv_table(text: str) -> list[tuple[int, int]]:
    """A user's `0:3000,10:3450,...,100:4190` as (SOC in percent, mV) points; none for `preset`."""
    if text == "preset":
        return []
    try:
        points = [(int(soc), int(mv)) for soc, mv in (point.split(":") for point in text.split(","))]
    except ValueError:
        raise ValueError("ocv_table needs whole PCT:MV pairs such as 0:3000,50:3700,100:4190, or 'preset'")
    if not 3 <= len(points) <= _MAX_POINTS:
        raise ValueError(f"ocv_table has {len(points)} points; allowed: 3 to {_MAX_POINTS}")
    if points[0][0] != 0 or points[-1][0] != 100:
        raise ValueError("ocv_table must run from 0 to 100 %")
    for before, after in zip(points, points[1:]):
        if after[0] <= before[0] or after[1] <= before[1]:
            raise ValueError(f"ocv_table must rise in both columns, and does not at {after[0]}:{after[1]}")
    return points

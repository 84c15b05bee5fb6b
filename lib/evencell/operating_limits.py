"""What a charger and a load may do just now. One that keeps to these never causes a trip."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.sample import Sample
    from evencell.settings import Settings

_CHARGE_TAPER_MV = 200  # wide enough that a cell's own resistance cannot make the loop swing
_CLEARANCE_MV = 50
_COLD_TAPER_C = 15
_HOT_TAPER_C = 10


def _share(room: int, span: int) -> float:
    return min(max(room / max(span, 1), 0.0), 1.0)


def _temperature_share(settings: "Settings", sample: "Sample", way: str) -> float:
    return min(
        _share(sample.coldest_c - settings[way + "_cold_trip_c"] - 1, _COLD_TAPER_C),
        _share(settings[way + "_hot_trip_c"] - 1 - sample.hottest_c, _HOT_TAPER_C),
    )


def charge_limit_ma(settings: "Settings", sample: "Sample", ceiling_ma: int) -> int:
    """`ceiling_ma` is what the hardware lets through just now."""
    if not sample.trusted:
        return 0
    full_mv = settings["full_mv"]
    none_at_mv = full_mv + (settings["cell_overvoltage_trip_mv"] - full_mv) // 5
    share = min(_share(none_at_mv - sample.high_mv, _CHARGE_TAPER_MV), _temperature_share(settings, sample, "charge"))
    return int(min(settings["max_charge_ma"], ceiling_ma) * share)


def charge_limit_mv(settings: "Settings", sample: "Sample", switch_on: bool) -> int:
    """The pack voltage at which the highest cell is just full."""
    full_mv = settings["full_mv"]
    if not (switch_on and sample.trusted):
        return min(sample.sum_mv, sample.cells * full_mv)
    # Far from full, all cells share a rise of the pack voltage. On the knee, the highest takes it alone.
    room_mv = full_mv - sample.high_mv
    sharing = 1 + (sample.cells - 1) * _share(room_mv, _CHARGE_TAPER_MV)
    return min(sample.sum_mv + int(room_mv * sharing), sample.cells * full_mv)


def discharge_limit_ma(settings: "Settings", sample: "Sample", ceiling_ma: int) -> int:
    if not sample.trusted:
        return 0
    none_at_mv = settings["cell_undervoltage_trip_mv"] + _CLEARANCE_MV
    span_mv = max(settings.chemistry.knee_mv - none_at_mv, _CHARGE_TAPER_MV)
    share = min(_share(sample.low_mv - none_at_mv, span_mv), _temperature_share(settings, sample, "discharge"))
    return int(min(settings["max_discharge_ma"], ceiling_ma) * share)


def discharge_limit_mv(settings: "Settings") -> int:
    return settings["cells"] * (settings["cell_undervoltage_trip_mv"] + _CLEARANCE_MV)

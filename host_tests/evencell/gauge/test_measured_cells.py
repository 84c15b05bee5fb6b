import math
from itertools import dropwhile

import pytest

from evencell.gauge import Gauge
from evencell_host.files.trace import Trace
from evencell_host.replay.recorded_pack import RecordedPack
from gauged import feed
from packs import sample_of, settings_for

SCAN_MS = 2000


def play(path, capacity_mah, offset_ma=0, from_pct=200):
    """The gauge, and its RMS error after the first 15 minutes."""
    first, *rows = dropwhile(lambda row: row.ref_soc_pct > from_pct, Trace(path))
    gauge = Gauge(settings_for(1, chemistry=path.name[:3], capacity_mah=capacity_mah))
    pack, sample, squares = RecordedPack(first), sample_of([0], elapsed_ms=SCAN_MS), []
    for row in rows:
        for _ in pack.scans_until(row, SCAN_MS):
            sample.cell_mv[0] = sample.low_mv = sample.high_mv = sample.sum_mv = round(pack.cell_mv[0])
            sample.current_ma = pack.current_ma + offset_ma
            sample.coldest_c = sample.hottest_c = round(pack.temp_c)
            feed(gauge, sample)
        if row.time_s > first.time_s + 900:
            squares.append((gauge.soc_pct - row.ref_soc_pct) ** 2)
    return gauge, math.sqrt(sum(squares) / len(squares))


DRIVES = pytest.mark.parametrize(
    ("name", "capacity_mah", "most_pct"),
    [("nca_pan18650pf_la92_25c", 2900, 2), ("nca_pan18650pf_us06_0c", 2900, 2), ("lfp_a123_udds_25c", 2070, 3)],
)


@DRIVES
def test_a_drive_is_followed_although_the_current_reads_high(measured_cells, name, capacity_mah, most_pct):
    assert play(measured_cells / f"{name}.csv", capacity_mah, offset_ma=capacity_mah // 100)[1] <= most_pct


@DRIVES
def test_a_start_under_load_finds_the_soc(measured_cells, name, capacity_mah, most_pct):
    assert play(measured_cells / f"{name}.csv", capacity_mah, from_pct=70)[1] <= 2 * most_pct


@pytest.mark.parametrize(
    ("name", "new_mah", "measured_mah"),
    [
        ("lco_cs2_35_ageing_cycle107", 1131, 1060),
        ("lco_cs2_35_ageing_cycle704", 1131, 753),
        pytest.param("nca_pan18650pf_ageing_aged_25c", 2806, 2362, marks=pytest.mark.slow),
    ],
)
def test_an_aged_cells_capacity_is_learned_without_long_rests(measured_cells, name, new_mah, measured_mah):
    gauge, _ = play(measured_cells / f"{name}.csv", new_mah)
    assert gauge.qmax_mah(0) == pytest.approx(measured_mah, rel=0.04)

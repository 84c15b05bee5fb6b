import json

from hypothesis import example, given
from hypothesis import strategies as st

from evencell.balancing import REST, soc_qmax
from evencell.chemistry import CHEMISTRIES
from evencell.gauge import Gauge
from gauged import feed, finish
from packs import sample_of, settings_for

SPELLS = st.tuples(
    st.lists(st.integers(1500, 4800), min_size=3, max_size=3) | st.integers(2500, 4300).map(lambda mv: [mv] * 3),
    st.sampled_from([0, 20, 100, 1500, -1500, -60_000, 60_000]),
    st.integers(-40, 80),
    st.sampled_from([50, 5000, 600_000]),
    st.integers(1, 30),
)


@given(st.sampled_from(list(CHEMISTRIES)), st.lists(SPELLS, min_size=1, max_size=10))
@example(
    "nmc",
    [
        ([1500] * 3, 0, 0, 50, 2),
        ([2500] * 3, 0, 0, 50, 18),
        ([2028, 3451, 2344], -60_000, 0, 600_000, 10),
        ([1500, 4249, 4076], 100, 0, 600_000, 2),
    ],
)
def test_no_readings_however_absurd_break_the_gauge_or_its_stored_state(chemistry, spells):
    settings = settings_for(3, chemistry=chemistry)
    gauge, excess = Gauge(settings), [0.0] * 3
    rule = soc_qmax.Rule(settings, gauge)
    for cell_mv, current_ma, temp_c, elapsed_ms, scans in spells:
        sample = sample_of(cell_mv, current_ma=current_ma, coldest_c=temp_c, hottest_c=temp_c, elapsed_ms=elapsed_ms)
        for _ in range(scans):
            feed(gauge, sample)
        finish(rule.decide(sample, REST, excess))
        assert 0 <= gauge.soc_pct <= 100
        assert 0 <= gauge.uncertainty_pct <= 100
        assert all(0 <= mah <= 1.001 * gauge.qmax_mah(cell) for cell, mah in enumerate(excess))
    Gauge(settings).restore(json.loads(json.dumps(gauge.dump())))

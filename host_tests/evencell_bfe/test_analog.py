import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evencell import sample as alarm
from evencell.sample import Sample
from evencell_host.sim import device

thermistor = device.detached().load("evencell_bfe.thermistor")
analog = device.detached().load("evencell_bfe.analog")


def adc_at(mv):
    count = min(round(mv * 4096 / 3300), 4095)
    return SimpleNamespace(read_u16=lambda: count << 4 | count >> 8)


@pytest.mark.parametrize(("zero", "full", "worst_c"), [(0, 65536, 0.7), (410, 1502, 1.0)])
def test_a_thermistor_reads_to_the_degree(zero, full, worst_c):
    ntc = thermistor.Thermistor(zero=zero, full=full)
    for tenths in range(-430, 1280, 7):
        ratio = math.exp(3435 / (273.15 + tenths / 10) - 3435 / 298.15)
        assert abs(ntc.celsius(round(zero + (full - zero) * ratio / (1 + ratio))) - tenths / 10) <= worst_c


def test_a_broken_thermistor_is_an_alarm_and_never_a_temperature():
    ntc, sample = thermistor.Thermistor(zero=410, full=1502, margin=25), Sample(3)
    assert ntc.fill(sample, 800, 1100) == 0
    assert (sample.coldest_c, sample.hottest_c) == (12, 41)
    assert ntc.fill(sample, 956, 1502 - 25) == alarm.THERMISTOR_OPEN
    assert ntc.fill(sample, 410 + 25, 956) == alarm.THERMISTOR_SHORTED
    assert (sample.coldest_c, sample.hottest_c) == (12, 41)


@given(st.floats(0.01, 200), st.integers(-65536, 65536))
def test_a_scale_is_exact_to_a_part_in_ten_thousand_in_small_integers(per_code, code):
    scale = analog.Scale(per_code)
    assert abs(scale.apply(code) - code * per_code) <= 0.5 + abs(code * per_code) / 10_000
    assert abs(code * scale._gain) + scale._half < 1 << 30


@pytest.mark.parametrize(("mv", "mv_per_amp", "ma"), [(1650, 20, 0), (2475, 20, 41250), (2475, -100, -8250)])
def test_a_current_sensor_reads_charge_as_positive(mv, mv_per_amp, ma):
    assert analog.CurrentSensor(adc_at(mv), mv_per_amp=mv_per_amp).read_ma() == pytest.approx(ma, rel=1e-4)


@pytest.mark.parametrize(
    ("mv", "expected"), [(0, alarm.DISCHARGE_OVERCURRENT), (100, 0), (3200, 0), (3300, alarm.CHARGE_OVERCURRENT)]
)
def test_a_current_sensor_at_a_rail_is_an_overcurrent(mv, expected):
    sensor = analog.CurrentSensor(adc_at(mv), mv_per_amp=20)
    assert sensor.alarm_for(sensor.read_ma()) == expected

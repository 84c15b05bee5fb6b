"""The analog sensors on a board."""

import math

from evencell_host.sim.harness import Harness

KELVIN_AT_0_C = 273.15
ADC_REFERENCE_MV = 3300.0
_NTC_BETA_K = 3435.0


def ntc_share(harness: Harness) -> float:
    """The share of a divider's supply that falls across a B3435 NTC whose other leg equals its 25 °C resistance."""
    if harness.thermistor != "ok":
        return 1.0 if harness.thermistor == "open" else 0.0
    ratio = math.exp(_NTC_BETA_K * (1 / (harness.temp_c + KELVIN_AT_0_C) - 1 / (25 + KELVIN_AT_0_C)))
    return ratio / (1 + ratio)


def current_sensor_mv(harness: Harness, mv_per_amp: float) -> float:
    """The output of a current sensor that rests halfway between the ADC's rails and saturates at them."""
    return min(max(ADC_REFERENCE_MV / 2 + harness.current_ma / 1000 * mv_per_amp, 0.0), ADC_REFERENCE_MV)

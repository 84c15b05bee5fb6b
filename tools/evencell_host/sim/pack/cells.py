"""What a cell of each chemistry is like at 25 C.

Between 0 and 100 % the figures are fitted to these sources; beyond, the curves are extrapolated.

nca  P. Kollmeyer, "Panasonic 18650PF Li-ion Battery Data", Mendeley Data, 2018 (CC BY 4.0)
lfp  G. Plett, University of Colorado Colorado Springs, the A123 tests published with the ESC cell model
lmo  G. Wiggins, S. Allu and H. Wang, ORNL, "Battery cell data from a 2013 Nissan Leaf"
lco  CALCE, University of Maryland, CS2 cells
nmc  the LG M50 electrode curves in C.-H. Chen et al., J. Electrochem. Soc. 167 (2020) 080534

The nmc resistances, and the hysteresis of nmc, lco and lmo, are typical values: the sources give none.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class CellType:
    """Curves are by SOC in percent. A resistance is given as the drop that it causes at 1 C."""

    ocv_mv: Mapping[float, float]  # midway between the charge and the discharge branch
    hysteresis_mv: Mapping[float, float]  # half the gap between them
    hysteresis_pct: float  # the charge that moves it 63 % of the way to the other branch
    ohmic_mv: float
    fast_mv: float
    fast_s: float
    slow_mv: float
    slow_s: float
    empty_rise: float  # at 0 % every resistance is higher by this factor
    charger_mv: float


_OVERCHARGED_OXIDE: dict[float, float] = {104: 4280, 108: 4400, 114: 4700, 125: 5500}

# fmt: off
CELL_TYPES = {
    "nmc": CellType(
        ocv_mv={
            -6: 0, -2: 1900, 0: 2499, 1: 2711, 2: 2862, 3: 2971, 5: 3109, 7.5: 3211, 10: 3296, 15: 3434, 20: 3485,
            25: 3529, 30: 3581, 35: 3629, 40: 3667, 45: 3705, 50: 3751, 55: 3798, 60: 3841, 65: 3890, 70: 3948,
            75: 3994, 80: 4042, 85: 4081, 90: 4097, 92.5: 4105, 95: 4124, 97: 4149, 100: 4200, **_OVERCHARGED_OXIDE,
        },
        hysteresis_mv={0: 20, 20: 10, 50: 5, 100: 2}, hysteresis_pct=3,
        ohmic_mv=85, fast_mv=30, fast_s=25, slow_mv=40, slow_s=500, empty_rise=2.5, charger_mv=4200,
    ),
    "nca": CellType(
        ocv_mv={
            -6: 0, -2: 1900, 0: 2750, 1: 3028, 2: 3146, 3: 3224, 5: 3311, 7.5: 3341, 10: 3365, 15: 3427, 20: 3486,
            25: 3533, 30: 3566, 35: 3594, 40: 3621, 45: 3651, 50: 3685, 55: 3733, 60: 3788, 65: 3834, 70: 3876,
            75: 3916, 80: 3962, 85: 4016, 90: 4070, 95: 4112, 97: 4133, 99: 4163, 100: 4185, **_OVERCHARGED_OXIDE,
        },
        hysteresis_mv={0: 35, 10: 20, 35: 12, 70: 8, 100: 7}, hysteresis_pct=3,
        ohmic_mv=80, fast_mv=40, fast_s=20, slow_mv=60, slow_s=400, empty_rise=3, charger_mv=4200,
    ),
    "lco": CellType(
        ocv_mv={
            -6: 0, -2: 1900, 0: 2830, 1: 3270, 2: 3420, 3: 3515, 5: 3628, 7.5: 3680, 10: 3690, 15: 3712, 20: 3742,
            25: 3758, 30: 3770, 35: 3783, 40: 3798, 45: 3816, 50: 3836, 55: 3860, 60: 3888, 65: 3919, 70: 3950,
            75: 3982, 80: 4016, 85: 4053, 90: 4094, 95: 4137, 100: 4188, **_OVERCHARGED_OXIDE,
        },
        hysteresis_mv={0: 10, 20: 5, 100: 2}, hysteresis_pct=3,
        ohmic_mv=110, fast_mv=45, fast_s=30, slow_mv=55, slow_s=500, empty_rise=2, charger_mv=4200,
    ),
    "lmo": CellType(
        ocv_mv={
            -6: 0, -2: 2100, 0: 3100, 1.3: 3220, 3: 3365, 4.6: 3475, 6.1: 3537, 11: 3655, 16.5: 3728, 27: 3806,
            37.4: 3873, 47.8: 3912, 58.3: 3952, 68.7: 3987, 79.1: 4051, 89.6: 4089, 95: 4125, 100: 4182,
            **_OVERCHARGED_OXIDE,
        },
        hysteresis_mv={0: 6, 50: 3, 100: 2}, hysteresis_pct=3,
        ohmic_mv=48, fast_mv=18, fast_s=25, slow_mv=28, slow_s=600, empty_rise=1.5, charger_mv=4200,
    ),
    "lfp": CellType(
        ocv_mv={
            -4: 0, -1: 1500, 0: 2250, 1: 2729, 2: 2856, 3: 2935, 5: 3039, 7.5: 3124, 10: 3184, 15: 3219, 20: 3245,
            25: 3265, 30: 3280, 35: 3292, 40: 3302, 45: 3306, 50: 3308, 55: 3312, 60: 3317, 65: 3323, 70: 3330,
            75: 3341, 80: 3346, 85: 3348, 90: 3352, 92.5: 3356, 95: 3366, 97: 3389, 98: 3418, 99: 3471, 99.5: 3515,
            100: 3584, 100.5: 3720, 101: 3950, 102: 4400, 106: 5000, 125: 5500,
        },
        hysteresis_mv={0: 30, 10: 19, 30: 24, 45: 16, 70: 16, 100: 10}, hysteresis_pct=5,
        ohmic_mv=20, fast_mv=14, fast_s=25, slow_mv=30, slow_s=600, empty_rise=1.8, charger_mv=3600,
    ),
}
# fmt: on

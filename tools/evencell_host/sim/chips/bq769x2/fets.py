"""The drivers of the charge, discharge and predischarge FETs."""

import math

from evencell_host.sim.chips.bq769x2.design import Design
from evencell_host.sim.chips.bq769x2.memory import Settings
from evencell_host.sim.chips.bq769x2.protections import Protections

NEVER_US = 1 << 62
DSG_OFF, PDSG_OFF, CHG_OFF, PCHG_OFF = 1, 2, 4, 8  # FET_CONTROL
ALL_OFF = DSG_OFF | PDSG_OFF | CHG_OFF | PCHG_OFF
CHG_TEST, DSG_TEST, FET_EN = 0x02, 0x04, 0x10  # Mfg Status
_SFET, _SLEEPCHG, _HOST_FET_EN, _FET_CTRL_EN, _PDSG_EN, _FET_INIT_OFF = (1 << bit for bit in range(6))
_CHG, _DSG, _PDSG, _DCHG_PIN, _DDSG_PIN = 0x01, 0x04, 0x08, 0x10, 0x20  # FET Status
_PIN_FUNCTION, _PIN_NAMED_ROLE, _PIN_BOTH_OFF = 0x03, 0x02, 0x40


class Fets:
    def __init__(self, design: Design) -> None:
        self._load_tau_us = design.load_tau_ms * 1000
        self.charge = self.discharge = False
        self.pin_high = design.dfetoff_pin is not None
        self.predischarge_end_us = NEVER_US
        self._predischarge_start_us: int | None = None

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.mfg_status = settings.mfg_status
        # Whether the host's holds survive CONFIG_UPDATE is not documented: here they do not.
        self.holds = ALL_OFF if settings.fet_options & _FET_INIT_OFF else 0

    def hold(self, holds: int) -> None:
        if self._settings.fet_options & _HOST_FET_EN:
            self.holds = holds & ALL_OFF

    def drive(self, now_us: int, running: bool, asleep: bool, protections: Protections, stack_mv: int) -> None:
        options, pin_config = self._settings.fet_options, self._settings.dfetoff_config
        running = running and bool(options & _FET_CTRL_EN)
        pin_hold = self.pin_high and pin_config & _PIN_FUNCTION == _PIN_NAMED_ROLE
        self.charge = bool(running and self.mfg_status & (FET_EN | CHG_TEST)) and not (
            self.holds & CHG_OFF
            or protections.status & protections.opens_charge
            or (pin_hold and pin_config & _PIN_BOTH_OFF)
            or (asleep and not options & _SLEEPCHG)
        )
        discharge = bool(running and self.mfg_status & (FET_EN | DSG_TEST)) and not (
            self.holds & DSG_OFF or protections.status & protections.opens_discharge or pin_hold
        )
        if discharge and not self.discharge and options & _PDSG_EN and not self.holds & PDSG_OFF:
            if self._predischarge_start_us is None:
                self._predischarge_start_us = now_us
                self.predischarge_end_us = now_us + self._predischarge_us(stack_mv)
            if now_us < self.predischarge_end_us:
                return
        self.discharge = discharge
        self._predischarge_start_us = None
        self.predischarge_end_us = NEVER_US

    def _predischarge_us(self, stack_mv: int) -> int:
        delta_mv = self._settings.predischarge_delta_mv
        charged_us = self._load_tau_us * math.log(max(1.0, stack_mv / delta_mv)) if delta_mv else NEVER_US
        return int(min(charged_us, self._settings.predischarge_timeout_us or NEVER_US))

    def load_share(self, now_us: int) -> float:
        """How much of the stack's voltage is on the load."""
        if self._predischarge_start_us is None:
            return 1.0 if self.discharge else 0.0
        return 1 - math.exp((self._predischarge_start_us - now_us) / self._load_tau_us)

    def status(self, current_ma: float) -> int:
        status = (_CHG if self.charge else _DCHG_PIN) | (_DSG if self.discharge else _DDSG_PIN)
        if self.charge != self.discharge and self._settings.fet_options & _SFET:
            through_diode_ma = current_ma if self.charge else -current_ma
            if through_diode_ma > self._settings.body_diode_ma:
                status |= _CHG | _DSG
        return status if self._predischarge_start_us is None else status | _PDSG

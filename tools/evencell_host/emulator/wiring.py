"""Joins the emulated RP2040's pins, buses, PWM and ADC to the bench's wires."""

import random
from functools import partial
from typing import cast

from rp2040py.clock.simulation_clock import SimulationClock
from rp2040py.gpio_pin import FUNCTION_PWM, GPIOPinState
from rp2040py.peripherals.i2c import I2CMode
from rp2040py.rp2040 import RP2040

from evencell_host.sim.analog import ADC_REFERENCE_MV
from evencell_host.sim.wires import I2CDevice, NackError, Wires

Edge = tuple[float, bool | None]  # microseconds, and the new level; None floats

_PERIPHERAL_HZ = 48_000_000  # MicroPython's choice, which rp2040py does not follow by itself
_ADC_COUNTS = 4096
_FIRST_ADC_PIN = 26
_LEVELS = {GPIOPinState.LOW: False, GPIOPinState.HIGH: True}


class Wiring:
    """A transfer moves the clock on by its time on the wire. The CPU, which would only spin, skips that time."""

    def __init__(self, mcu: RP2040, wires: Wires) -> None:
        self.wire_ns = 0.0  # in all
        self.traces: dict[int, list[Edge]] = {}
        self._mcu = mcu
        self._clock = cast("SimulationClock", mcu.clock)
        self._wires = wires
        self._owed_ns = 0.0
        self._rng = random.Random(0)
        mcu.clk_peri = _PERIPHERAL_HZ
        for number, pin in enumerate(mcu.gpio):
            pin.add_listener(partial(self._on_pin, number))
        for number in range(2):
            _I2CBridge(self, mcu, wires, number)
            mcu.spi[number].on_transmit = partial(self._on_spi_byte, number)
        mcu.adc.on_adc_read = self._on_adc_read
        self._silence_pwm()

    @property
    def now_us(self) -> float:
        return self._clock.nanos / 1000

    def catch_up(self, wire_ns: float = 0.0) -> None:
        """Set the bench's clock by the emulator's. Not for use in an alarm, where the clock cannot be moved."""
        wire_ns, self._owed_ns = wire_ns + self._owed_ns, 0.0
        if wire_ns:
            self.wire_ns += wire_ns
            self._clock.tick(wire_ns)
        self._wires.now_us = int(self.now_us)

    def refresh(self) -> None:
        """Carry the levels that nothing announces: inputs, PWM frequencies, and all pins after a reset."""
        for number, line in list(self._wires.pins.items()):
            pin = self._mcu.gpio[number]
            self._drive(number, _LEVELS.get(pin.value))
            line.pwm_hz = self._pwm_hz(number) if pin.function_select == FUNCTION_PWM else 0
            if line.digital_in:
                pin.set_input_value(line.digital_in())

    def _on_pin(self, number: int, state: GPIOPinState, previous: GPIOPinState) -> None:
        self.catch_up()
        self._drive(number, _LEVELS.get(state))

    def _drive(self, number: int, level: bool | None) -> None:
        line = self._wires.pins[number]
        if level != line.level and number in self.traces:
            self.traces[number].append((self.now_us, level))
        line.drive(level)

    def _on_spi_byte(self, number: int, value: int) -> None:
        """DMA sends from an alarm, so the byte's time is owed until chip select moves."""
        spi, bus = self._mcu.spi[number], self._wires.spi[number]
        bus.hz = round(spi.clock_frequency)
        bus.mode = (0, 1, 3, 2)[spi.spi_mode]  # rp2040py numbers modes 2 and 3 the other way round
        self._owed_ns += 8e9 / bus.hz
        self._wires.now_us = int(self.now_us + self._owed_ns / 1000)
        spi.complete_transmit(bus.selected.transfer(bytes((value,)))[0] if bus.selected else 0xFF)

    def _on_adc_read(self, channel: int) -> None:
        adc = self._mcu.adc
        self._wires.now_us = int(self.now_us)
        source = self._wires.pins[_FIRST_ADC_PIN + channel].analog_in_mv if channel < 4 else None
        counts = (source() if source else 0) * _ADC_COUNTS / ADC_REFERENCE_MV + self._rng.gauss(0, 0.7)
        adc.channel_values[channel] = min(max(round(counts), 0), _ADC_COUNTS - 1)
        adc.current_channel = channel
        adc.sample_alarm.schedule(adc.sample_time * 1000)

    def _silence_pwm(self) -> None:
        """The wires carry a PWM output as its frequency. Each edge of a 500 kHz clock would take minutes."""
        pwm = self._mcu.pwm
        for channel in pwm.channels:
            channel.alarm_a.enable = channel.alarm_b.enable = channel.alarm_bottom.enable = False
        write = pwm.write_uint32

        def write_and_refresh(offset: int, value: int) -> None:
            write(offset, value)
            self._wires.now_us = int(self.now_us)
            self.refresh()

        pwm.write_uint32 = write_and_refresh  # type: ignore[method-assign]

    def _pwm_hz(self, number: int) -> int:
        channel = self._mcu.pwm.channels[number >> 1 & 7]
        high_counts = channel.cc >> 16 * (number & 1) & 0xFFFF
        if not (channel.csr & 1 and 0 < high_counts <= channel.top):
            return 0
        return round(self._mcu.clk_sys / channel.timer.prescaler / (channel.top + 1))


class _I2CBridge:
    def __init__(self, wiring: Wiring, mcu: RP2040, wires: Wires, number: int) -> None:
        self._wiring = wiring
        self._system_hz = mcu.clk_sys
        self._bus = wires.i2c[number]
        self._device: I2CDevice | None = None
        self._i2c = i2c = mcu.i2c[number]
        i2c.on_connect, i2c.on_stop = self._on_address, self._on_stop
        i2c.on_write_byte, i2c.on_read_byte = self._on_write, self._on_read

    def _clock_byte(self) -> None:
        self._wiring.catch_up(9e9 / self._bus.hz)

    def _on_address(self, address: int, mode: I2CMode) -> None:
        self._bus.hz = round(self._system_hz / (self._i2c.scl_high_period + self._i2c.scl_low_period))
        self._clock_byte()
        self._device = self._bus.devices.get(address)
        acknowledged = self._device is not None
        try:
            if self._device:
                self._device.start(mode == I2CMode.READ)
        except NackError:
            acknowledged = False
        self._i2c.complete_connect(acknowledged)

    def _on_write(self, value: int) -> None:
        assert self._device
        self._clock_byte()
        acknowledged = True
        try:
            self._device.write(bytes((value,)))
        except NackError:
            acknowledged = False
        self._i2c.complete_write(acknowledged)

    def _on_read(self, acknowledge: bool) -> None:
        assert self._device
        self._clock_byte()
        self._i2c.complete_read(self._device.read(1)[0])

    def _on_stop(self) -> None:
        if self._device:
            self._device.stop()
        self._device = None
        self._i2c.complete_stop()

"""Looking into firmware while it runs, without a line of it changed."""

import ast
from typing import Any, NamedTuple

from rp2040py.peripherals.peripheral import BasePeripheral

from evencell_host.emulator.pico import Pico

_REQUEST_PIN = 15  # no board uses it
_CODE_OFFSET = 0xF00000  # in the emulator's flash, beyond the end of a real Pico's
_PORT = 0x40070000  # no peripheral lives here
_ANSWER = b"\x1e"

BOOT_PY = f"""import machine, uctypes
machine.Pin({_REQUEST_PIN}, machine.Pin.IN).irq(
    lambda pin: exec(uctypes.bytes_at({0x10000000 + _CODE_OFFSET}, machine.mem32[{_PORT}]))
)
""".encode()


class Mark(NamedTuple):
    value: int
    time_us: float
    cpu_us: float
    wire_us: float


class Probe(BasePeripheral):
    """For a Pico that booted with BOOT_PY as its boot.py. Code there that writes `mem32[PORT]` adds to `marks`."""

    PORT = _PORT

    def __init__(self, pico: Pico) -> None:
        super().__init__(pico.mcu, "probe")
        self.marks: list[Mark] = []
        self._pico = pico
        self._code_bytes = 0
        pico.mcu.peripherals[_PORT >> 12] = self

    def read_uint32(self, offset: int) -> int:
        return self._code_bytes

    def write_uint32(self, offset: int, value: int) -> None:
        pico = self._pico
        self.marks.append(Mark(value, pico.time_us, pico.cpu_us, pico.wire_us))

    def evaluate(self, expression: str, setup: str = "") -> Any:
        """Run `setup` and `expression` in a pin's interrupt handler, and return the value, which must be a literal."""
        pico = self._pico
        code = f"{setup}\nprint('\\x1e' + repr({expression}) + '\\x1e', end='')".encode()
        pico.mcu.flash[_CODE_OFFSET : _CODE_OFFSET + len(code)] = code
        self._code_bytes = len(code)
        pin = pico.mcu.gpio[_REQUEST_PIN]
        pin.set_input_value(not pin.input_value)
        pico.expect(_ANSWER, timeout_s=2)
        return ast.literal_eval(pico.expect(_ANSWER).removesuffix(_ANSWER).decode())

"""Finding a board's serial port, and opening it without a reset."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import serial
from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport
from serial.tools import list_ports

from evencell_host.link import LinkError

# Only these are ever opened unasked. The value is the `sys.platform` to expect behind the ID.
_USB_IDS = {
    (0x2E8A, 0x0005): "rp2",  # MicroPython on the Pico, Pico W and Pico 2
    (0xF055, 0x9800): "pyboard",
    (0xF055, 0x9802): "pyboard",
    (0x303A, 0x4001): "esp32",  # MicroPython on an ESP32-S2 or S3
    (0x303A, 0x1001): "esp32",  # the USB serial and JTAG unit of an ESP32-C3, C6 or S3
    (0x10C4, 0xEA60): "esp32",  # CP210x
    (0x1A86, 0x7523): "esp32",  # CH340
    (0x1A86, 0x55D3): "esp32",  # CH343
    (0x1A86, 0x55D4): "esp32",  # CH9102
}
_PATIENCE_S = 3
_EMULATOR_SLOWNESS = 40  # a network port may lead to an emulated board
_POLL_S = 0.002


def find(prefer: str | None = None) -> str:
    """The port of the one board that is plugged in, or of the one among several whose platform is `prefer`."""
    usb = sorted((port for port in list_ports.comports() if port.vid is not None), key=lambda port: port.device)
    known = [port for port in usb if (port.vid, port.pid) in _USB_IDS]
    boards = [port for port in known if _USB_IDS[port.vid, port.pid] == prefer] or known
    if len(boards) > 1:
        raise LinkError(f"several boards are plugged in; choose one with --port: {_listed(boards)}")
    if not boards:
        raise LinkError(
            "no board found; plug it in with a USB cable that carries data. "
            "A new board first needs MicroPython, from https://micropython.org/download"
            + (f". If it is one of these, name it with --port: {_listed(usb)}" if usb else "")
        )
    return str(boards[0].device)


def _listed(ports: list[Any]) -> str:
    return ", ".join(f"{port.device} ({port.description})" for port in ports)


def tracker(name: str) -> Callable[[], str]:
    """Tells where this same board is now: after an unplug it may have a new name, and another board its old one."""

    def identity(port: Any) -> tuple[object, ...]:
        return port.vid, port.pid, port.serial_number or port.location

    wanted = next((identity(port) for port in list_ports.comports() if port.device == name and port.vid), None)

    def locate() -> str:
        if wanted is None:
            return name
        names: list[str] = [port.device for port in list_ports.comports() if identity(port) == wanted]
        if not names:
            raise LinkError(f"the board that was on {name} is unplugged")
        return name if name in names else names[0]

    return locate


class Port:
    """An open port, held exclusively. mpremote opens and closes it in the way that does not reset an ESP32."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.patience_s = _PATIENCE_S * (_EMULATOR_SLOWNESS if "://" in name else 1)  # for the start of any answer
        self.received = bytearray()
        try:
            self.transport = SerialTransport(name, timeout=self.patience_s)
        except (TransportError, ValueError):
            raise LinkError(_why_closed(name)) from None
        self.transport.serial.write_timeout = self.patience_s

    def send(self, data: bytes) -> None:
        with self._unplug_noticed():
            self.transport.serial.write(data)

    def receive_until(self, done: Callable[[bytearray], object], timeout_s: float) -> bool:
        """Add to `received` until `done` holds for it, or time is up."""
        line, deadline = self.transport.serial, time.monotonic() + timeout_s
        with self._unplug_noticed():
            while not done(self.received):
                if time.monotonic() > deadline:
                    return False
                time.sleep(_POLL_S)
                while (waiting := line.in_waiting) and time.monotonic() <= deadline:
                    self.received += line.read(waiting)
        return True

    def close(self) -> None:
        with suppress(OSError):  # an unplugged port has no control lines left to lower
            self.transport.close()
        self.transport.serial.close()

    @contextmanager
    def _unplug_noticed(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise LinkError(f"the connection to {self.name} was lost") from None


def _why_closed(name: str) -> str:
    """mpremote keeps the cause to itself, so ask pyserial."""
    try:
        serial.serial_for_url(name, baudrate=115200, exclusive=True).close()
    except (OSError, ValueError) as error:
        code = getattr(error, "errno", None)
        if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):  # the latter on Windows
            return f"{name} is busy; close the program that has it open (a terminal, an IDE, `evencell monitor`)"
        if code == errno.EACCES:
            return f"no permission to open {name}; join the group that owns it (dialout or uucp) and log in again"
        if code == errno.ENOENT or "FileNotFoundError" in str(error):
            return f"there is no port {name}; plug the board in, or leave out --port to search for it"
        return f"cannot open {name} as a serial port: {error}"
    return f"{name} was not ready; try again"

"""The computer's end of the USB serial port."""

from rp2040py.rp2040 import RP2040
from rp2040py.usb.cdc import USBCDC


class UsbSerial:
    """Like a real host, it sends a packet only when it has bytes to send.

    rp2040py's own sends an empty one every 10 us, which keeps the CPU from ever sleeping.
    """

    def __init__(self, mcu: RP2040) -> None:
        self.received = bytearray()
        self.connected = False
        self._unsent = bytearray()
        self._waiting: tuple[int, int] | None = None  # the endpoint that has room, and how much
        self._usb = mcu.usb_ctrl
        self._cdc = USBCDC(self._usb)
        self._cdc.on_serial_data = self.received.extend
        self._cdc.on_device_connected = self._on_connected
        self._control_read = self._usb.on_endpoint_read
        self._usb.on_endpoint_read = self._on_room

    def write(self, data: bytes) -> None:
        self._unsent += data
        self._send()

    def unplug(self) -> None:
        self.connected, self._waiting = False, None
        self._unsent.clear()

    def _on_connected(self) -> None:
        self.connected = True
        self._send()

    def _on_room(self, endpoint: int, size: int) -> None:
        if endpoint:
            self._waiting = endpoint, size
            self._send()
        elif self._control_read:
            self._control_read(endpoint, size)

    def _send(self) -> None:
        if self.connected and self._waiting and self._unsent:
            (endpoint, size), self._waiting = self._waiting, None
            self._usb.endpoint_read_done(endpoint, self._unsent[:size])
            del self._unsent[:size]

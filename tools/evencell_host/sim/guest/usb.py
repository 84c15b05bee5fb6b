"""The USB serial port: `sys.stdin`, `sys.stdout` and `select` for them."""

import link

POLLIN = 1
POLLOUT = 4
_INTERRUPTED = 8
_NOTHING = ()


class _Port:
    """Gathers output, because a call on the bench for each byte would be slow."""

    def __init__(self) -> None:
        self.buffer = self
        self._pending = bytearray(256)
        self._count = 0
        self._room = 0

    def readinto(self, into: bytearray) -> int:
        return link.call("serial_read", 0, 0, None, into)

    def write(self, data: "bytes | bytearray | str") -> None:
        for byte in data.replace("\n", "\r\n").encode() if isinstance(data, str) else data:
            self._pending[self._count] = byte
            self._count += 1
            if self._count >= self._room:
                self.flush()

    def flush(self) -> None:
        count, self._count = self._count, 0
        self._room = link.call("serial_write", count, 0, self._pending)

    def writable(self) -> bool:
        if self._count >= self._room:
            self.flush()
        return self._room > 0

    def wait(self, timeout_us: int, wanted: int) -> int:
        if self._count:
            self.flush()
        ready = link.call("poll", timeout_us, wanted)
        if ready == _INTERRUPTED:
            raise KeyboardInterrupt
        return ready


port = _Port()
_READABLE = ((port, POLLIN),)
_WRITABLE = ((port, POLLOUT),)


class poll:  # noqa: N801
    """Watches the one port, in one direction."""

    def __init__(self) -> None:
        self._wanted = 0

    def register(self, stream: _Port, events: int) -> None:
        self._wanted = events

    def unregister(self, stream: _Port) -> None:
        self._wanted = 0

    def poll(self, timeout_ms: int = -1) -> tuple[tuple[_Port, int], ...]:
        if self._wanted == POLLOUT and not timeout_ms:
            return _WRITABLE if port.writable() else _NOTHING
        ready = port.wait(1000 * timeout_ms, self._wanted)
        return _READABLE if ready == POLLIN else _WRITABLE if ready else _NOTHING

    ipoll = poll
    modify = register


def print_line(*values: object) -> None:
    port.write(" ".join(str(value) for value in values) + "\n")
    port.flush()

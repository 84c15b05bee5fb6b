"""The console on a serial port."""

import re
import secrets
import time

from evencell_host import transcript
from evencell_host.link import Link, LinkError, ports

REPL_PROMPT = b">>> "

_ERASE_LINE = b"\x15"
_REPLY_S = 4  # with the port's own patience, the time for a status of 96 cells
_SLOW_REPLY_S = 80  # a change waits for a scan, and a save for a pending trip


class SerialLink(Link):
    """Sends only printable text, Enter and Ctrl-U. After a LinkError it opens the port anew."""

    def __init__(self, port: ports.Port) -> None:
        self.name = port.name
        self._locate = ports.tracker(port.name)
        self._port: ports.Port | None = port
        self._in_step = False

    def now_s(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        if self._port:
            self._port.close()
        self._port, self._in_step = None, False

    def _lose_step(self) -> None:
        self._in_step = False

    def _exchange(self, line: str) -> str:
        port = self._port = self._port or ports.Port(self._locate())
        self.name = port.name
        try:
            if not self._in_step:
                _get_in_step(port)
            self._in_step = False
            port.send(line.encode() + b"\r")
            slow = line.startswith(("save", "stage apply"))
            port.receive_until(_answered, port.patience_s + (_SLOW_REPLY_S if slow else _REPLY_S))
            found = transcript.find_reply(port.received)
            if found is None:
                raise _silence(port)
        except LinkError:
            self.close()
            raise
        del port.received[: found.end]
        self._in_step = True
        return found.text


def _answered(received: bytearray) -> bool:
    return transcript.find_reply(received) is not None or received.endswith(REPL_PROMPT)


def _get_in_step(port: ports.Port) -> None:
    """Skip old output and any half-typed line: send a word that is no command, and find its refusal."""
    for _ in range(2):  # a board that is still booting may miss the first
        word = b"hello" + secrets.token_hex(3).encode()
        refusal = b"error:[^\r]*" + word + b"[^\r]*\r\n" + transcript.PROMPT
        name_error = word + b"[^\r]*\r\n" + REPL_PROMPT
        port.received.clear()
        port.send(_ERASE_LINE + word + b"\r")
        port.receive_until(re.compile(refusal + b"|" + name_error).search, port.patience_s)
        if found := re.search(refusal, port.received):
            del port.received[: found.end()]
            return
        if port.received.endswith(REPL_PROMPT):
            break
    raise _silence(port)


def _silence(port: ports.Port) -> LinkError:
    if port.received.endswith(REPL_PROMPT):
        return LinkError(
            f"{port.name} is at MicroPython's prompt: evencell is not running; reset the board or flash it"
        )
    return LinkError(f"no evencell console answers on {port.name}; reset the board, flash it, or try another --port")

"""The emulated Pico's serial port on a local TCP port, for mpremote and terminals."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from evencell_host.emulator.pico import Pico

_TURN_S = 0.005


@contextmanager
def serve(pico: Pico) -> Iterator[str]:
    """Run `pico` in the background, never faster than real time, and give its port as `socket://127.0.0.1:N`.

    It takes one client at a time. A reset drops the client, as it would drop a USB port. Leave `pico` alone meanwhile.
    """
    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as background:
        running = background.submit(_relay, pico, listener, done)
        try:
            yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            done.set()
            running.result()


def _relay(pico: Pico, listener: socket.socket, done: threading.Event) -> None:
    while not done.is_set():
        if _take_turn(pico, listener) and pico.usb.connected:
            with listener.accept()[0] as client, suppress(ConnectionError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _talk(pico, client, done)
        pico.read()  # nobody is listening


def _talk(pico: Pico, client: socket.socket, done: threading.Event) -> None:
    resets = pico.resets
    pico.read()
    while not done.is_set() and pico.resets == resets:
        if _take_turn(pico, client):
            data = client.recv(4096)
            if not data:
                return
            pico.write(data)
        client.sendall(pico.read())


def _take_turn(pico: Pico, watched: socket.socket) -> bool:
    """Run a little, then wait out the rest of that time. Returns whether `watched` has something to read."""
    due = time.monotonic() + _TURN_S
    pico.run(_TURN_S)
    wait_s = 0.0 if pico.usb.received else max(due - time.monotonic(), 0.0)
    return bool(select.select([watched], [], [], wait_s)[0])

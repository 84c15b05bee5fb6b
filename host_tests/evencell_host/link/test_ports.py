from types import SimpleNamespace

import pytest

from evencell_host.link import LinkError, ports


def usb(device, vid, pid, serial_number=None):
    return SimpleNamespace(
        device=device, vid=vid, pid=pid, serial_number=serial_number, location="1-1", description="a"
    )


PICO = usb("pico", 0x2E8A, 0x0005, "A1")
BRIDGE = usb("bridge", 0x1A86, 0x7523)
MODEM = usb("modem", 0x12D1, 0x1001)
DEBUG_PROBE = usb("probe", 0x2E8A, 0x000C)
UART = usb("uart", None, None)


@pytest.fixture
def plugged(monkeypatch):
    devices = []
    monkeypatch.setattr(ports.list_ports, "comports", lambda: list(devices))
    return devices


def test_only_a_port_with_a_boards_usb_id_is_chosen(plugged):
    plugged += [UART, MODEM, DEBUG_PROBE]
    with pytest.raises(LinkError, match=r"no board found.*--port: modem \(a\), probe \(a\)$"):
        ports.find()
    plugged.append(BRIDGE)
    assert ports.find(prefer="rp2") == "bridge"


def test_among_several_boards_only_the_platform_decides(plugged):
    plugged += [BRIDGE, PICO]
    assert (ports.find("rp2"), ports.find("esp32")) == ("pico", "bridge")
    plugged.append(usb("second", 0x2E8A, 0x0005, "B2"))
    with pytest.raises(LinkError, match=r"several boards.*pico.*second"):
        ports.find("rp2")


def test_a_replugged_board_is_followed_and_never_mistaken_for_another(plugged):
    plugged.append(PICO)
    locate = ports.tracker("pico")
    plugged[:] = [usb("pico", 0x2E8A, 0x0005, "B2")]
    with pytest.raises(LinkError, match="unplugged"):
        locate()
    plugged.append(usb("renamed", 0x2E8A, 0x0005, "A1"))
    assert locate() == "renamed"


def test_a_port_that_is_absent_or_no_port_says_so(tmp_path):
    with pytest.raises(LinkError, match=r"there is no port .*; plug the board in"):
        ports.Port(str(tmp_path / "ttyACM9"))
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(LinkError, match=r"cannot open .* as a serial port"):
        ports.Port(str(tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "kept"

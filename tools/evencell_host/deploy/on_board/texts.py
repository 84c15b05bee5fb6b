"""Reads the wording of messages from flash, where the linker has put it to spare the heap."""

_file = open(__file__.rpartition(".")[0] + ".txt", "rb")  # noqa: SIM115


def text(place: int) -> str:
    try:
        _file.seek(place >> 8)
        return _file.read(place & 0xFF).decode()
    except (OSError, UnicodeError):
        return "(this message cannot be read from flash)"

"""The per-byte and per-cell loops of the scan: machine code where the port has it, else plain Python."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.kernels import plain as _kernels
else:
    try:
        from evencell.kernels import viper as _kernels
    except (ImportError, NameError, SyntaxError, ValueError):
        # In that order: left off the board, CPython, no native emitter, compiled for another CPU.
        from evencell.kernels import plain as _kernels

TUNED = _kernels.__name__.endswith("viper")

crc8 = _kernels.crc8
crc16_x25 = _kernels.crc16_x25
strip_crc8 = _kernels.strip_crc8
gather_le16 = _kernels.gather_le16
scale_be16 = _kernels.scale_be16
summarise = _kernels.summarise
reached = _kernels.reached

"""The firmware's tasks, console and storage. It knows a front end only through the driver contract."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from evencell.circuit import BleedCircuit
    from evencell_bfe import FrontEnd

    class Board(Protocol):
        """What a board file defines. One with an inverter link adds `can`, an Mcp2515."""

        NAME: str
        front_end: FrontEnd
        circuit: BleedCircuit

"""Starts the tasks and, however they end, leaves the pack safe."""

import asyncio
import gc

import machine
import micropython

from evencell_app import collector
from evencell_app.bms import Bms
from evencell_app.console import Console
from evencell_app.keeper import Keeper
from evencell_app.storage import StorageError
from evencell_app.watchdog import Watchdog

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_app import Board


def run(board: "Board") -> None:
    """Returns only after Ctrl-C. A crash is logged and restarts the board."""
    collector.plan_route()
    watchdog = Watchdog()
    keeper = Keeper(board)
    bms = None
    try:
        try:
            bms = Bms(board, keeper, watchdog)
            keeper.begin(bms)
            asyncio.run(_tasks(bms))
        finally:
            board.front_end.stop()
    except KeyboardInterrupt:
        micropython.kbd_intr(-1)  # mpremote presses it twice; the REPL turns it back on
        board.front_end.stop()
        watchdog.stop()
        asyncio.new_event_loop()  # forget the tasks, or asyncio at the REPL would start them again
        if bms:
            keeper.shut_down(bms)
        print("\nevencell stopped: switches open, balancing off. Ctrl-D starts it again.")
    except Exception as error:
        if keeper.safe_mode:
            raise  # nothing simpler is left to try but the REPL
        gc.collect()
        try:
            keeper.journal.add("crash", f"{type(error).__name__}: {error}")
            keeper.save_journal(bms, "crashed")
        except (StorageError, MemoryError):
            pass  # the restart matters more than its record
        finally:
            machine.reset()


async def _tasks(bms: Bms) -> None:
    console = Console(bms)
    tasks = [] if bms.keeper.safe_mode else [bms.scan(), bms.protect(), bms.balance()]
    tasks += [bms.keeper.keep(bms), console.serve(), console.stream()]
    if hasattr(bms.board, "can") and not bms.keeper.safe_mode:
        from evencell_app import inverter

        tasks.append(inverter.talk(bms, bms.board.can))
    await asyncio.gather(*tasks)  # the first task to die ends them all

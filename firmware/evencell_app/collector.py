"""Keeping the heap quick: a garbage collection in half the time, and short searches for room.

MicroPython marks the heap with a stack of 64 objects. If a container has more unmarked items than fit, it goes
over the whole heap again. So the collector is led to the items of the large containers first, a few at a time.
The route only changes the order of marking: what is freed is the same, whatever it holds.
"""

import gc
import sys

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_LARGE = const(20)
_AT_A_TIME = const(9)
_FRAME_WORDS = const(28)
_MOST_PLUGS = const(48)
_COLLECT = compile("collect()", "", "exec")

_start: "dict[str, object]" = {"collect": gc.collect}


def plan_route() -> None:
    """Call once, when the modules have been loaded. The objects that they hold by then are kept for good."""
    large: list[object] = []
    items: list[object] = []
    tables: list[object] = []
    for name in sorted(sys.modules):  # asyncio comes first here and last on the route, since it leads to everything
        module = sys.modules[name]
        names = module.__dict__
        if len(names) > _LARGE:
            large += (module, names)
            for value in names.values():
                if isinstance(value, (tuple, list)) and len(value) > _LARGE:
                    tables += value
                if not isinstance(value, (int, str)):
                    items.append(value)
    items += tables

    # The collector takes the last item of a tuple first. The others wait on its stack, but count as marked.
    route: Any = None
    for first in range(0, len(items), _AT_A_TIME):
        route = (route,) + tuple(items[first : first + _AT_A_TIME])
    _start["route"] = tuple(large) + (route,)


def collect() -> None:
    exec(_COLLECT, _start)  # marking starts from the globals of the code that is running


def plug_gaps() -> None:
    """Fill the smallest gaps with garbage, up to the first that would hold a call frame.

    MicroPython takes a large function's frame from the heap, and searches for room from the lowest free block. Left
    alone, one stray block makes every such call walk the whole heap, and a scan take more than twice as long.
    """
    roomy = id((None,) * _FRAME_WORDS)
    for _ in range(_MOST_PLUGS):
        if id(object()) > roomy:
            return

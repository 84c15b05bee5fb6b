"""Sharing one CPU fairly."""

import asyncio
from time import ticks_diff, ticks_us

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

SLICE_US = const(3000)  # a task switch costs about 400 us, so much shorter slices would be mostly overhead


async def spread(work: "Iterator[None]") -> None:
    """Run slow work to its end, letting the other tasks in after each slice."""
    began = ticks_us()
    for _ in work:
        if ticks_diff(ticks_us(), began) > SLICE_US:
            await asyncio.sleep_ms(0)
            began = ticks_us()

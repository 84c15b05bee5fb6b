"""Sharing one CPU so that protection never waits long: slow work runs in slices, and its garbage goes between scans."""

import asyncio
from time import ticks_diff, ticks_ms, ticks_us

from micropython import const

from evencell_app import collector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

SLICE_US = const(2500)  # a task switch costs about 400 us, so much shorter slices would be mostly overhead

# Work leaves about half a kilobyte of garbage a millisecond. If the heap filled, it would be collected in mid-slice.
_WORK_PER_COLLECTION_US = const(70_000)
_SCAN_AS_WORK_US = const(1400)  # a scan leaves some too; collecting it early keeps the top of the heap in one piece
_CLEAR_OF_SCAN_MS = const(20)
_NAP_MS = const(5)


class _Schedule:
    def __init__(self) -> None:
        self.check_waits = False  # a sample is ready, and protection has yet to see it
        self.next_scan_ms: Any = None  # a tick count; it stays as it is until that scan is over
        self.uncollected_us = 0


schedule = _Schedule()


def scan_wants_collection() -> bool:
    """Call once a scan. If True, await collect_garbage()."""
    schedule.uncollected_us += _SCAN_AS_WORK_US
    return schedule.uncollected_us > _WORK_PER_COLLECTION_US


async def spread(work: "Iterator[None]", go_on: "Callable[[], bool] | None" = None) -> None:
    """Run slow work to its end, or until `go_on` says no, letting the other tasks in after each slice."""
    began = ticks_us()
    for _ in work:
        if ticks_diff(ticks_us(), began) > SLICE_US:
            began = await end_slice(began)
            if go_on and not go_on():
                return
    await end_slice(began)


async def end_slice(began_us: "Any") -> "Any":
    """Let the other tasks in, after work that began at this tick count. Returns the one at which it goes on."""
    schedule.uncollected_us += ticks_diff(ticks_us(), began_us)
    await asyncio.sleep_ms(0)
    if schedule.uncollected_us > _WORK_PER_COLLECTION_US:
        await collect_garbage()
    while schedule.check_waits:
        await asyncio.sleep_ms(0)
    return ticks_us()


async def collect_garbage() -> None:
    """At a moment that is clear of the next scan."""
    scan_ms = schedule.next_scan_ms
    if scan_ms is not None and ticks_diff(scan_ms, ticks_ms()) < _CLEAR_OF_SCAN_MS:
        while schedule.next_scan_ms == scan_ms:
            await asyncio.sleep_ms(_NAP_MS)
    while schedule.check_waits:
        await asyncio.sleep_ms(0)
    if schedule.uncollected_us > _WORK_PER_COLLECTION_US:  # another task may have got here first
        schedule.uncollected_us = 0
        collector.collect()
        await asyncio.sleep_ms(0)

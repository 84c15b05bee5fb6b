"""Runs on the emulated Pico. Wraps parts of the running firmware so that each leaves a mark as it begins and ends."""

import asyncio
import gc
import sys

from machine import mem32

from evencell_app import supervisor
from evencell_app.supervisor import Bms, FrontEndPort  # the linker has merged the app into this module

_PORT = 0x40070000

# A mark is twice one of these at the beginning, and one more at the end.
READ, CHECK, IDLE, SAVE, CONFIGURE, COLLECT = range(6)

_originals = []


def _wrap(owner, name, wrapper):
    original = getattr(owner, name)
    _originals.append((owner, name, original))
    setattr(owner, name, wrapper(original))


def _marked(kind):
    begin, end = 2 * kind, 2 * kind + 1

    def wrapper(original):
        def marked(first=_wrap, second=_wrap):  # *arguments would allocate
            mem32[_PORT] = begin
            result = original(first) if second is _wrap else original(first, second)
            mem32[_PORT] = end
            return result

        return marked

    return wrapper


def _weighed(original):
    """Its marks are the bytes allocated."""

    def weighed(first, second=None):
        before = gc.mem_alloc()
        result = original(first) if second is None else original(first, second)
        mem32[_PORT] = abs(gc.mem_alloc() - before)  # less means a collection, which only an allocation starts
        return result

    return weighed


def unwrap():
    while _originals:
        setattr(*_originals.pop())


def time_scans():
    unwrap()
    _wrap(FrontEndPort, "read", _marked(READ))
    _wrap(Bms, "check", _marked(CHECK))


def weigh_scans():
    unwrap()
    _wrap(FrontEndPort, "read", _weighed)
    _wrap(Bms, "check", _weighed)


def time_turns():
    """The scheduler looks for input between any two turns of the tasks."""
    unwrap()
    _wrap(Bms, "check", _marked(CHECK))
    _wrap(asyncio.core.IOQueue, "wait_io_event", _marked(IDLE))
    _wrap(supervisor, "save_storage", _marked(SAVE))
    _wrap(type(sys.modules["board"].front_end), "configure", _marked(CONFIGURE))


def collect():
    mem32[_PORT] = 2 * COLLECT
    supervisor.collect()
    mem32[_PORT] = 2 * COLLECT + 1


def use_plain_kernels():
    """As on a port without a native emitter. Returns how many names were rebound."""
    from evencell.kernels import plain, viper

    twins = {id(getattr(viper, name)): getattr(plain, name) for name in dir(viper) if callable(getattr(viper, name))}
    rebound = 0
    for module in list(sys.modules.values()):
        for name, value in list(module.__dict__.items()):
            if id(value) in twins and module is not viper:
                setattr(module, name, twins[id(value)])
                rebound += 1
    return rebound

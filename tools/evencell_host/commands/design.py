"""`evencell design`: size a balancing circuit."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from typing import Any

from evencell_host.design.active import Capacitor, Inductor
from evencell_host.design.job import Job
from evencell_host.design.passive import CHIPS, Chip, Passive
from evencell_host.errors import UserError

_PASSIVE = {
    "internal": "the front end's own switch, through its input resistors",
    "nfet": "an external N-channel FET and a load resistor",
    "pfet": "an external P-channel FET and a load resistor",
    "bjt": "an external NPN transistor and a load resistor",
}
_ACTIVE = {
    "inductor": "an inductor for each cell, which passes charge to the cell below",
    "capacitor": "a capacitor that alternates between each pair of neighbours",
}
_EXTERNAL_INPUT_OHM = 100
_LOAD_OHM = 50

# Each option as (name, lowest, highest, help). Whole bounds make it a whole number.
_Option = tuple[str, float, float, str]
_JOB: tuple[_Option, ...] = (
    ("cells", 2, 96, "cells in series"),
    ("capacity_mah", 10.0, 2e6, "capacity of one series position"),
    ("imbalance_pct", 0.001, 100, "the imbalance to remove"),
    ("hours_per_cycle", 0.001, 744, "hours of each cycle in which balancing may run"),
    ("cycles_per_month", 0.001, 3000, "cycles in a month"),
    ("self_discharge_pct", 0.0, 100, "how much more one cell loses in a month than the others"),
)
_CELL_MV: _Option = ("cell_mv", 1500.0, 4800, "cell voltage")
_BLEED: tuple[_Option, ...] = (
    _CELL_MV,
    ("input_ohm", 0.1, 1e5, f"one input resistor (default: the chip's least, or {_EXTERNAL_INPUT_OHM} for a drive)"),
    ("current_ma", 0.1, 2e4, "choose the standard resistor that gives at most this"),
    ("bleeding", 1, 96, "cells bleeding at once (default: as many as is safe)"),
    ("ambient_c", -40, 120, "temperature around the chip"),
    ("switch_ohm", 0.1, 1e5, "the chip's switch, in place of the typical figure"),
    ("die_c_per_w", 0.1, 1000, "the chip's thermal resistance, likewise"),
    ("duty_pct", 1, 100, "share of its turn that a cell bleeds, likewise"),
)
_EXTERNAL: tuple[_Option, ...] = (
    ("load_ohm", 0.1, 1e5, f"the load resistor with the transistor's own resistance (default {_LOAD_OHM})"),
    ("low_mv", 1500.0, 4800, "lowest cell voltage at which it has to work"),
)
_FET: tuple[_Option, ...] = (*_EXTERNAL, ("threshold_mv", 100.0, 5000, "gate voltage that turns the FET fully on"))
_BJT: tuple[_Option, ...] = (*_EXTERNAL, ("base_ohm", 1.0, 1e6, "base resistor"), ("gain", 1.0, 1e4, "least hFE"))
_HZ: _Option = ("hz", 10, 1e6, "switching frequency")
_INDUCTOR: tuple[_Option, ...] = (
    ("inductance_uh", 1.0, 1e5, "the inductor's marked value"),
    ("resistance_mohm", 1.0, 1e5, "its resistance"),
    ("rating_ma", 1.0, 1e5, "its saturation current"),
    ("stages", 1, 96, "stages running at once (default: all)"),
)
_CAPACITOR: tuple[_Option, ...] = (
    ("capacitance_uf", 0.01, 1e5, "the capacitor"),
    ("loop_mohm", 1.0, 1e5, "the resistance that it charges through"),
    ("mv_per_pct", 0.01, 100, "slope of the OCV curve; under 1 on the LFP plateau"),
)
_OWN = {"internal": (), "nfet": _FET, "pfet": _FET, "bjt": _BJT, "inductor": _INDUCTOR, "capacitor": _CAPACITOR}
_ACTIVE_MODELS: dict[str, type[Inductor | Capacitor]] = {"inductor": Inductor, "capacitor": Capacitor}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    circuits = parser.add_subparsers(dest="kind", required=True)
    for kind, summary in (_PASSIVE | _ACTIVE).items():
        circuit = circuits.add_parser(kind, help=summary, description=f"Size {summary}.")
        if kind == "inductor":
            circuit.add_argument("--core", choices=["toroid", "smd"], help="default toroid")
        if kind in _ACTIVE:
            _add_options(circuit, "the circuit", (_CELL_MV, _HZ, *_OWN[kind]), _ACTIVE_MODELS[kind])
        else:
            circuit.add_argument("--chip", choices=list(CHIPS), default="bq769x2", help="default bq769x2")
            _add_options(circuit, "the circuit", (*_BLEED, *_OWN[kind]), Passive)
        _add_options(circuit, "the pack", _JOB, Job)


def run(args: argparse.Namespace) -> int:
    job = Job(**_given(args, Job))
    design: Passive | Inductor | Capacitor
    if model := _ACTIVE_MODELS.get(args.kind):
        design, title = model(job, **_given(args, model)), _ACTIVE[args.kind]
    else:
        design, title = _passive(args, job), f"{args.chip}: {_PASSIVE[args.kind]}"
    for label, text in (("circuit", title), *design.lines(), *(("WARNING", problem) for problem in design.problems())):
        print(f"{label:18}{text}")
    return 0


def _passive(args: argparse.Namespace, job: Job) -> Passive:
    chip = replace(CHIPS[args.chip], **_given(args, Chip))
    usual: dict[str, Any] = {"input_ohm": _EXTERNAL_INPUT_OHM, "load_ohm": _LOAD_OHM}
    if args.kind == "internal":
        usual = {"input_ohm": chip.input_range_ohm[0]}
    parts = usual | _given(args, Passive)
    parts.update(chip=chip, job=job)
    design = Passive(**parts)
    if args.current_ma is None:
        return design
    sized = "input_ohm" if args.kind == "internal" else "load_ohm"
    if vars(args)[sized] is not None:
        raise UserError(f"give --current-ma or {_flag(sized)}, not both")
    return design.sized_for(args.current_ma)


def _given(args: argparse.Namespace, model: Any) -> dict[str, Any]:
    return {field.name: value for field in fields(model) if (value := vars(args).get(field.name)) is not None}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_options(parser: argparse.ArgumentParser, title: str, options: Iterable[_Option], model: type) -> None:
    group = parser.add_argument_group(title)
    for name, low, high, summary in options:
        default = getattr(model, name, None)
        shown = f" (default {default:g})" if isinstance(default, int | float) else ""
        group.add_argument(_flag(name), type=_number(low, high), metavar="N", help=summary + shown)


def _number(low: float, high: float) -> Callable[[str], float]:
    kind = type(low)

    def parse(text: str) -> float:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"needs {what} from {low:g} to {high:.0f}, not '{text}'")

    return parse

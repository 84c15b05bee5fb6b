"""A command's answer, rendered in small pieces so that a long one neither stalls protection nor fills the heap."""

import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    Fields = Iterable[tuple[str, object]]

_GENERATOR: "type[Iterator[object]]" = type(number for number in (0,))


class Reply:
    """`fields` are (name, value) pairs; a long list is best given as a generator. `lines` are for people."""

    def __init__(self, fields: "Fields", lines: "Iterable[str] | None" = None) -> None:
        self._fields = fields
        self._lines = lines

    def as_text(self) -> "Iterator[str]":
        lines = self._lines
        for line in (f"{name} = {value}" for name, value in self._fields) if lines is None else lines:
            yield line + "\r\n"

    def as_json(self) -> "Iterator[str]":
        yield "{"
        for count, (name, value) in enumerate(self._fields):
            yield f'{", " if count else ""}"{name}": '
            if isinstance(value, _GENERATOR):
                yield "["
                for index, item in enumerate(value):
                    yield (", " if index else "") + json.dumps(item)
                yield "]"
            else:
                yield json.dumps(value)
        yield "}\r\n"


def done(text: str) -> Reply:
    return Reply((("ok", True), ("message", text)), (text,))

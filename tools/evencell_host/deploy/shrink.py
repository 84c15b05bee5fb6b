"""Takes out of a module what would fill the board's heap for nothing. What it does, and its line numbers, stay."""

import ast
import io
import re
from collections.abc import Iterator

_LONGEST_NAME = 255  # of an interned string
_HEADER_BYTES = 4
_STRING, _BYTES, _TUPLE = 5, 6, 10  # kinds of constant in an .mpy file; those below 5 have no contents


def fold_constants(source: str) -> str:
    """Have the compiler drop what is only for type checking, and write private numbers into the code that uses them."""
    lines = source.split("\n")
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return source  # the compiler will say why
    for node in tree.body:
        row = node.lineno - 1
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and _is_never_true(tree):
            lines[row] = lines[row].replace("TYPE_CHECKING", "False", 1)
        elif isinstance(node, ast.Assign) and node.lineno == node.end_lineno and _is_private_number(node, tree):
            lines[row] = re.sub(r"^(\w+ = )([^#;]+?)\s*(#.*)?$", r"\1const(\2)", lines[row])
    return "\n".join(lines)


def _is_never_true(tree: ast.Module) -> bool:
    return any(ast.unparse(node) == "TYPE_CHECKING = False" for node in tree.body if isinstance(node, ast.Assign))


def _is_private_number(node: ast.Assign, tree: ast.Module) -> bool:
    """`_NAME = number`, bound once, and before any use. Another module has no business with a private name."""
    name = ast.unparse(node.targets[0])
    if len(node.targets) > 1 or not re.fullmatch(r"_[A-Z][A-Z0-9_]*", name):
        return False
    number = node.value.operand if isinstance(node.value, ast.UnaryOp) else node.value
    if not (isinstance(number, ast.Constant) and type(number.value) is int):
        return False
    uses = (use for use in ast.walk(tree) if isinstance(use, ast.Name) and use.id == name)
    return all(use is node.targets[0] or (isinstance(use.ctx, ast.Load) and use.lineno > node.lineno) for use in uses)


def intern_strings(mpy: bytes) -> bytes:
    """List an .mpy file's string constants among its names too.

    The loader then keeps one packed copy of each for all modules, in place of two heap objects in every module.
    """
    file = io.BytesIO(mpy)
    header = file.read(_HEADER_BYTES)
    name_count, constant_count = _read_number(file), _read_number(file)
    names_at = file.tell()
    for _ in range(name_count):
        size = _read_number(file)
        file.read(0 if size & 1 else size // 2 + 1)  # an odd number stands for a built-in name
    constants_at = file.tell()
    strings = [text for text in dict.fromkeys(_read_strings(file, constant_count)) if 0 < len(text) <= _LONGEST_NAME]
    return b"".join(
        [
            header,
            _number(name_count + len(strings)),
            _number(constant_count),
            mpy[names_at:constants_at],
            *(_number(2 * len(text)) + text + b"\0" for text in strings),
            mpy[constants_at:],
        ]
    )


def _read_strings(file: io.BytesIO, constant_count: int) -> Iterator[bytes]:
    for _ in range(constant_count):
        kind = file.read(1)[0]
        if kind == _TUPLE:
            yield from _read_strings(file, _read_number(file))
        elif kind >= _STRING:
            contents = file.read(_read_number(file))
            file.read(kind in (_STRING, _BYTES))  # a closing zero
            if kind == _STRING:
                yield contents


def _read_number(file: io.BytesIO) -> int:
    """Seven bits to a byte, highest first; a set top bit means that more follow."""
    value, byte = 0, 0x80
    while byte & 0x80:
        byte = file.read(1)[0]
        value = value << 7 | byte & 0x7F
    return value


def _number(value: int) -> bytes:
    encoded = [value & 0x7F]
    while value := value >> 7:
        encoded.insert(0, value & 0x7F | 0x80)
    return bytes(encoded)

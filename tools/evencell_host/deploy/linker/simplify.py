"""Changes within modules that save heap and leave the behaviour alone."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

_LITERAL_PARTS = (ast.Tuple, ast.Constant, ast.UnaryOp, ast.USub, ast.Load)
_FEW_CONSTANTS = 20


def simplify(tree: ast.Module, *, keep_annotations: bool) -> ast.Module:
    """Drop what is only for type checking. Viper functions need their annotations."""
    simple: ast.Module = _Simplifier(keep_annotations).visit(tree)
    return simple


class _Simplifier(ast.NodeTransformer):
    def __init__(self, keep_annotations: bool) -> None:
        self._keep_annotations = keep_annotations

    def visit_If(self, node: ast.If) -> Any:
        self.generic_visit(node)
        if isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING":
            return node.orelse or ast.Pass()
        return node

    def visit_Assign(self, node: ast.Assign) -> Any:
        unused = ast.unparse(node.targets[0]) in ("TYPE_CHECKING", "__all__")
        return ast.Pass() if unused else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        return self.generic_visit(ast.Assign([node.target], node.value)) if node.value else ast.Pass()

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return node if self._keep_annotations else ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> Any:
        if not self._keep_annotations:
            node.returns = None
        return self.generic_visit(node)

    visit_AsyncFunctionDef = visit_FunctionDef

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.Call:
        """As MicroPython does it. Python might write the f-string back in a form that MicroPython cannot read."""
        values: list[ast.expr] = []
        template = ast.Constant(_template(node, values))
        return ast.Call(ast.Attribute(template, "format", ast.Load()), [self.visit(value) for value in values], [])


def _template(text: ast.JoinedStr, values: list[ast.expr]) -> str:
    template = ""
    for part in text.values:
        if isinstance(part, ast.FormattedValue):
            values.append(part.value)
            conversion = f"!{chr(part.conversion)}" if part.conversion >= 0 else ""
            layout = f":{_template(part.format_spec, values)}" if isinstance(part.format_spec, ast.JoinedStr) else ""
            template += "{" + conversion + layout + "}"
        else:
            template += ast.literal_eval(part).replace("{", "{{").replace("}", "}}")
    return template


def unparse(tree: ast.Module) -> str:
    """`a, b = x, y` stays without brackets: with them MicroPython would allocate a tuple."""
    ast.fix_missing_locations(tree)
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple([_, _, *_] as values)):
                node.value = ast.Name(", ".join(_as_item(value) for value in values), ast.Load())
    return ast.unparse(tree)


def _as_item(value: ast.expr) -> str:
    return ast.unparse(ast.List([value], ast.Load()))[1:-1]


def list_constants(tree: ast.Module) -> None:
    """Name a module's many floats and constant tuples in a list, where evencell_app.collector can find them."""
    constants = sorted({ast.unparse(node) for node in ast.walk(tree) if _is_heap_constant(node)})
    if len(constants) > _FEW_CONSTANTS:
        tree.body += ast.parse(f"_constants = [{', '.join(constants)}]").body


def _is_heap_constant(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value):
            return type(value) is float
        case ast.Tuple(items) if items:
            return all(isinstance(part, _LITERAL_PARTS) for part in ast.walk(node))
    return False


def shorten_private_attributes(trees: Sequence[ast.Module]) -> None:
    """Rename `self._name` to `self._1`. Unrelated classes share the numbers, so hundreds of names become dozens."""
    names = _private_attributes(trees)
    families = [names.intersection(node.attr for node in _attributes(family)) for family in _families(trees)]
    taken = {node.attr for node in _attributes(trees)}
    short: dict[str, str] = {}
    for name in sorted(names):
        unfit = taken | {short.get(other) for family in families if name in family for other in family}
        short[name] = next(f"_{number}" for number in count() if f"_{number}" not in unfit)
    for node in _attributes(trees):
        node.attr = short.get(node.attr, node.attr)


def shorten_parameters(trees: Sequence[ast.Module]) -> None:
    """MicroPython keeps the name of every parameter. Those that no call gives by name become `_0`, `_1` and so on."""
    nodes = list(_nodes(trees))
    by_name = {node.arg for node in nodes if isinstance(node, ast.keyword)}
    by_name |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    for scope in (node for node in nodes if isinstance(node, ast.Module | ast.ClassDef)):
        for function in (node for node in scope.body if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)):
            inside = list(_nodes(function.body))
            kept = by_name | {"self"} | {getattr(node, field, None) for node in inside for field in ("name", "asname")}
            if any(isinstance(node, ast.Nonlocal | ast.ClassDef) for node in inside):
                continue
            used = {node.id for node in inside if isinstance(node, ast.Name)}
            free = (f"_{number}" for number in count() if f"_{number}" not in used)
            short = {argument.arg: next(free) for argument in function.args.args if argument.arg not in kept}
            for node in (*function.args.args, *inside):
                if isinstance(node, ast.arg):
                    node.arg = short.get(node.arg, node.arg)
                elif isinstance(node, ast.Name):
                    node.id = short.get(node.id, node.id)


def _nodes(trees: Iterable[ast.AST]) -> Iterator[ast.AST]:
    return (node for tree in trees for node in ast.walk(tree))


def _attributes(trees: Iterable[ast.AST]) -> Iterator[ast.Attribute]:
    return (node for node in _nodes(trees) if isinstance(node, ast.Attribute))


def _private_attributes(trees: Sequence[ast.Module]) -> set[str]:
    """Those that are stored on `self`, and reached in no other way."""
    stored, reached_otherwise = set(), set()
    for node in _nodes(trees):
        match node:
            case ast.Attribute(ast.Name("self"), name, context):
                if isinstance(context, ast.Store) and name.startswith("_") and not name.startswith("__"):
                    stored.add(name)
            case ast.Attribute(_, name) | ast.Name(name) | ast.Constant(str(name)):
                reached_otherwise.add(name)
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name):
                reached_otherwise.add(name)
    return stored - reached_otherwise


def _families(trees: Sequence[ast.Module]) -> list[list[ast.ClassDef]]:
    """Groups of classes whose attributes may meet on one object. All that take part in inheritance are one group."""
    classes = [node for node in _nodes(trees) if isinstance(node, ast.ClassDef)]
    bases = {ast.unparse(base).rpartition(".")[2] for node in classes for base in node.bases}
    bases |= {node.name for node in _nodes(trees) if isinstance(node, ast.alias) and node.asname}
    related = [node for node in classes if node.bases or node.name in bases]
    return [related, *([node] for node in classes if node not in related)]

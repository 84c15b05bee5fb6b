"""Merging modules. A guest's statements move into a host, under names that are unique in the whole program."""

import ast
import builtins
import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from evencell_host.deploy.linker.program import Function, Module, ScopedTransformer, bound_names
from evencell_host.deploy.modules import PACKAGES

_CONST = ("micropython", "const")  # the linker does its work, and across modules too
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Constant)


class Symbol(NamedTuple):
    """A guest's top-level name, as it is called after the merge."""

    name: str
    host: Module


Meaning = Symbol | Module | int | None  # a guest's name, a whole guest, a constant, or none of the linker's business


class Merger:
    def __init__(self, modules: Sequence[Module], main: Module) -> None:
        self._modules = {module.name: module for module in modules}
        self._roots = [name for node in main.tree.body for name in self._imported(node, with_packages=False)]
        self._apart = {*self._roots, *(name for module in modules for name in self._needed_whole(module))}
        self._host_of: dict[Module, Module] = {}  # of each guest
        self._statements: dict[Module, list[tuple[Module, ast.stmt]]] = {}  # of each host, in the order they run
        self._begun: set[Module] = set()
        self._symbols: dict[tuple[str, str], Symbol] = {}
        self._taken = {*dir(builtins), *(name for module in modules for name in _unavailable_names(module))}

    def merge(self) -> dict[str, ast.Module]:
        for name in self._roots:
            self._place(self._modules[name], self._modules[name])
        for module in self._modules.values():
            if module not in self._host_of:
                self._statements.setdefault(module, [(module, node) for node in module.tree.body])
                self._keep_names(module)
        return {host.path: self._rewrite(host) for host in self._statements}

    def meaning(self, module: Module, name: str) -> Meaning:
        """What one of the module's top-level names stands for."""
        if name in module.imports and module.bindings[name] == 1:
            found = self.member(*module.imports[name])
            if found is not None:
                return found
        if module not in self._host_of or name not in module.bindings:
            return None
        number = self._number(module, name)
        return self._symbol(module, name) if number is None else number

    def member(self, module_name: str, name: str) -> Meaning:
        """What `from module_name import name` gives."""
        if submodule := self._modules.get(f"{module_name}.{name}"):
            return submodule if submodule in self._host_of else None
        module = self._modules.get(module_name)
        return self.meaning(module, name) if module and module in self._host_of else None

    def _imported(self, node: ast.AST, with_packages: bool = True) -> Iterator[str]:
        """The modules that a statement loads, in order."""
        match node:
            case ast.Import(aliases):
                names = [alias.name for alias in aliases]
            case ast.ImportFrom(str(origin), aliases):
                names = [origin, *(f"{origin}.{alias.name}" for alias in aliases)]
            case _:
                return
        for parts in (name.split(".") for name in names):
            depths = range(1 if with_packages else len(parts), len(parts) + 1)
            yield from (name for depth in depths if (name := ".".join(parts[:depth])) in self._modules)

    def _needed_whole(self, module: Module) -> Iterator[str]:
        """Modules that must stay modules: the user's own, and any that is used as an object or rebinds its names."""
        nodes = list(ast.walk(module.tree))
        if module.name.partition(".")[0] not in PACKAGES or any(isinstance(node, ast.Global) for node in nodes):
            yield module.name
        for node in nodes:
            if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and node.names[0].name == "*"):
                yield from self._imported(node)
            elif isinstance(node, ast.ImportFrom) and node not in module.tree.body:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
        for name in _BareNames(module).found & set(module.imports):
            yield ".".join(module.imports[name])

    def _place(self, module: Module, host: Module) -> None:
        """Follow the imports as the board would."""
        if module in self._begun:
            return
        self._begun.add(module)
        is_guest = module.name not in self._apart
        if is_guest:
            self._host_of[module] = host
        for node in module.tree.body:
            for name in self._imported(node):
                self._place(self._modules[name], host)
            if is_guest or module is host:
                self._statements.setdefault(host, []).append((module, node))

    def _number(self, module: Module, name: str) -> int | None:
        """The value of a name that is bound once, to whole-number arithmetic."""
        value = module.values.get(name)
        if isinstance(value, ast.Call) and ast.unparse(value.func) == "const":
            value = value.args[0]
        if not value or not all(isinstance(node, (*_ARITHMETIC, ast.Name, ast.Load)) for node in ast.walk(value)):
            return None
        value = _Rewriter(self, module, module).visit(copy.deepcopy(value))
        if not all(isinstance(node, _ARITHMETIC) for node in ast.walk(value)):
            return None
        number = eval(ast.unparse(value))
        return number if type(number) is int else None

    def _keep_names(self, host: Module) -> None:
        for name in host.bindings:
            if self._modules.get(host.imports.get(name, ("", ""))[0]) in self._host_of and host.bindings[name] == 1:
                continue  # a guest's, which takes its place
            if name not in self._taken:
                self._symbols.setdefault(host.origin(name), Symbol(name, host))
            self._taken.add(name)

    def _symbol(self, module: Module, name: str) -> Symbol:
        """Modules that import the same thing from outside share one name for it."""
        key = module.origin(name)
        if key not in self._symbols:
            unique = name if name not in self._taken else f"{name}_{module.name.rpartition('.')[2]}"
            while unique in self._taken:
                unique += "_"
            self._taken.add(unique)
            self._symbols[key] = Symbol(unique, self._host_of[module])
        return self._symbols[key]

    def _rewrite(self, host: Module) -> ast.Module:
        body: list[ast.stmt] = []
        imports: set[str] = set()
        for module, node in self._statements[host]:
            match node:
                case ast.Assign([ast.Name(name)]) if isinstance(self.meaning(module, name), int):
                    continue
            rewritten = _Rewriter(self, module, host).visit(copy.deepcopy(node))
            for statement in rewritten if isinstance(rewritten, list) else [rewritten]:
                if isinstance(statement, ast.Import | ast.ImportFrom):
                    if ast.unparse(statement) in imports:
                        continue
                    imports.add(ast.unparse(statement))
                body.append(statement)
        return ast.Module(body, [])


def _unavailable_names(module: Module) -> Iterator[str]:
    """Names that no guest may take: locals would hide them, or something looks for them and expects none."""
    for node in ast.walk(module.tree):
        match node:
            case ast.arg(name) | ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(str(name)), *_]):
                yield name
            case ast.Name(name) if name not in module.bindings:
                yield name
            case ast.comprehension(target):
                yield from bound_names([target])
        if isinstance(node, Function | ast.ClassDef):
            yield from bound_names(node.body)


class _BareNames(ScopedTransformer):
    """Finds the top-level names that are used for anything but reading an attribute."""

    def __init__(self, module: Module) -> None:
        super().__init__()
        self.found: set[str] = set()
        self.visit(module.tree)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return node if isinstance(node.value, ast.Name) and isinstance(node.ctx, ast.Load) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if self.is_global(node.id):
            self.found.add(node.id)
        return node


class _Rewriter(ScopedTransformer):
    """Turns code of `module` into code for `host`."""

    def __init__(self, merger: Merger, module: Module, host: Module) -> None:
        super().__init__()
        self._merger = merger
        self._module = module
        self._host = host

    def _meaning(self, name: str) -> Meaning:
        return self._merger.meaning(self._module, name) if self.is_global(name) else None

    def rename_definition(self, name: str) -> str:
        meaning = self._meaning(name)
        return meaning.name if isinstance(meaning, Symbol) else name

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _expression(self._meaning(node.id), node.ctx) or node

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and isinstance(owner := self._meaning(node.value.id), Module):
            return _expression(self._merger.member(owner.name, node.attr), node.ctx) or node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Name) and self._module.imports.get(node.func.id) == _CONST:
            return self.visit(node.args[0])
        return self.generic_visit(node)

    def visit_Import(self, node: ast.Import) -> ast.Import:
        return ast.Import([self._bind(alias) for alias in node.names])

    def visit_ImportFrom(self, node: ast.ImportFrom) -> list[ast.stmt]:
        return [statement for alias in node.names for statement in self._import(node, alias)] or [ast.Pass()]

    def _bind(self, alias: ast.alias) -> ast.alias:
        name = self.rename_definition(alias.asname or alias.name)
        return ast.alias(alias.name, None if name == alias.name else name)

    def _import(self, node: ast.ImportFrom, alias: ast.alias) -> Iterator[ast.stmt]:
        meaning, name = self._merger.member(node.module or "", alias.name), alias.asname or alias.name
        if (node.module, alias.name) == _CONST:
            return
        if meaning is None:
            yield ast.ImportFrom(node.module, [self._bind(alias)], 0)
            return
        meanings = [meaning]
        if isinstance(meaning, Module):
            used = (use for use in ast.walk(self._module.tree) if isinstance(use, ast.Attribute))
            members = sorted({use.attr for use in used if isinstance(use.value, ast.Name) and use.value.id == name})
            meanings = [found for member in members if (found := self._merger.member(meaning.name, member))]
        for symbol in meanings:
            if isinstance(symbol, Symbol) and symbol.host is not self._host:
                yield ast.ImportFrom(symbol.host.name, [ast.alias(symbol.name)], 0)
        if self._meaning(name) != meaning and (value := _expression(meaning, ast.Load())):
            yield ast.Assign([ast.Name(self.rename_definition(name), ast.Store())], value)  # a local, or rebound later


def _expression(meaning: Meaning, context: ast.expr_context) -> ast.expr | None:
    if isinstance(meaning, Symbol):
        return ast.Name(meaning.name, context)
    if isinstance(meaning, int):
        return ast.Constant(meaning) if meaning >= 0 else ast.UnaryOp(ast.USub(), ast.Constant(-meaning))
    return None

"""Write docs/api.md from the docstrings: `python docs/make_api.py`.

The sources are parsed and never imported, so the page does not depend on what is installed.
"""

import ast
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/api.md"
WIDTH = 96

OPENING = """\
<!-- Written by docs/make_api.py from the docstrings. Edit those, and run `make api`. -->

# API

Names are given as after `import jaxbounds as jb`. The [glossary](glossary.md) explains the terms.

These are public:

- every name `jb.*`;
- the submodules `jb.design`, `jb.exact`, `jb.materials`, `jb.plot` and `jb.sweeps`, as documented;
- every import path that this page lists;
- subclassing `jaxbounds.methods.base.Method`.

All else may move from one release to the next."""

# Paths below `jaxbounds`. Each is a promise, so it stays here even if the definition moves.
# A module stands for the documented functions and classes in it.
SECTIONS = {
    "Bounds": """solve.bounds refine.enclose result.Bounds volumes.result.VolumeBounds
        result.Interval status.Status refine.GapWarning checks.InputWarning cache.use_cache""",
    "Methods": """methods.fitted.Fitted methods.factorized.Factorized methods.meshed.method.Meshed
        methods.mm.MM methods.pwe.PWE""",
    "A method of your own": """methods.base.Method discretization.Discretization
        discretization.LayoutDiscretization discretization.Cost physics.laws.Solution""",
    "Cells": """materials.Material geometry.cell.nested_squares geometry.cell.nested_circles
        geometry.cell.Cell geometry.pixels.Pixels geometry.voxels.Voxels geometry.lattice.Lattice
        geometry.shapes.Circle geometry.shapes.Circles geometry.shapes.Ellipse
        geometry.shapes.Rectangle geometry.shapes.Polygon""",
    "Operators": "waves.dispersion waves.monodromy_matrix",
    "Files": """io.images.read_image io.volumes.read_volume io.fibers.read_circles
        io.files.load_cell io.files.save_cell io.files.load_job""",
    "Sweeps": "sweeps.run.sweep sweeps.exports.export",
    "Design": """design.parametric.optimize design.parametric.Design design.pixelwise.topology
        design.pixelwise.Topology design.losses""",
    "Closed forms": "exact",
    "Plots": "plot.cells plot.curves plot.volumes",
}
NOTES = {
    "Cells": "The built-in materials are constants such as `jb.materials.STEEL` and "
    "`jb.materials.VOID`.\n`jaxbounds materials` lists them.",
    "Plots": "A function draws on the matplotlib axes that it is given, or on new ones, and "
    "returns them.",
}
SUBMODULES = ("design", "exact", "materials", "plot", "sweeps")
# Members of the built-in methods that only the solver calls.
INTERNAL = {"on", "on_volume", "space_on", "without_turn", "for_cell", "lay_out"}
INTERNAL |= {"local_flux"}

Definition = ast.FunctionDef | ast.ClassDef


def source(module: str) -> Path | None:
    """The file of one of this project's modules."""
    stem = ROOT.joinpath(*module.split("."))
    return next((p for p in (stem / "__init__.py", stem.with_suffix(".py")) if p.is_file()), None)


@cache
def parse(module: str) -> ast.Module:
    path = source(module)
    return ast.parse(path.read_text("utf-8") if path else "")


def find(module: str, name: str) -> tuple[str, Definition] | None:
    """The module that defines `module.name`, through any imports, and the definition."""
    for node in reversed(parse(module).body):
        if isinstance(node, Definition) and node.name == name:
            return module, node
    for node in ast.walk(parse(module)):
        if isinstance(node, ast.ImportFrom) and node.module not in (None, module):
            for alias in node.names:
                if (alias.asname or alias.name) == name:
                    return find(node.module, alias.name)
    return None


def bases(module: str, node: ast.ClassDef) -> Iterator[ast.ClassDef]:
    """The project's classes that this one inherits from, nearest first, except those of compat."""
    for base in node.bases:
        found = find(module, base.id) if isinstance(base, ast.Name) else None
        if found and not found[0].startswith("jaxbounds.compat"):
            yield found[1]
            yield from bases(*found)


def documented(body: list[ast.stmt]) -> list[Definition]:
    named = [node for node in body if isinstance(node, Definition) and node.name[0] != "_"]
    return [node for node in named if ast.get_docstring(node) and node.name not in INTERNAL]


def entries(paths: str) -> Iterator[tuple[str, str]]:
    """The module and the name of each thing that a section lists."""
    for path in (f"jaxbounds.{path}" for path in paths.split()):
        module, _, name = path.rpartition(".")
        if find(module, name):
            yield module, name
        elif members := documented(parse(path).body):
            yield from ((path, node.name) for node in members)
        else:
            raise LookupError(f"{path} is public, but is no longer there")


def title(module: str, name: str) -> str:
    """The shortest name by which a user reaches the object."""
    package = module.split(".")[1]
    if find("jaxbounds", name) == find(module, name):
        return f"jb.{name}"
    if package in SUBMODULES and find(f"jaxbounds.{package}", name) == find(module, name):
        return f"jb.{package}.{name}"
    return f"{module}.{name}"


def annotation(node: ast.expr | None, mark: str = ": ") -> str:
    """An annotation as text; nothing for `Any`, which says nothing."""
    if node is None:
        return ""
    text = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
    return "" if text == "Any" else mark + text


def default(module: str, node: ast.expr) -> str:
    """A default as text, with a number in place of the name of a constant."""
    if isinstance(node, ast.Name):
        for line in parse(module).body:
            match line:
                case ast.ImportFrom(home, names) if node.id in [alias.name for alias in names]:
                    return default(home, node)
                case ast.Assign([ast.Name(node.id)], ast.Constant() as value):
                    return ast.unparse(value)
                case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
                    for name, value in zip(names, values, strict=False):
                        if ast.unparse(name) == node.id:
                            return default(module, value)
    return ast.unparse(node)


def signature(module: str, name: str, node: ast.FunctionDef) -> str:
    """The call, without `self`, `cls` or private parameters, on one line if it fits."""

    def parameter(arg: ast.arg, value: ast.expr | None = None) -> str:
        kind = annotation(arg.annotation)
        equals = " = " if kind else "="
        return arg.arg + kind + (equals + default(module, value) if value else "")

    args = node.args
    positional = args.posonlyargs + args.args
    values = [None] * (len(positional) - len(args.defaults)) + args.defaults
    parts = list(map(parameter, positional, values))
    if args.posonlyargs:
        parts.insert(len(args.posonlyargs), "/")
    if args.vararg or args.kwonlyargs:
        parts.append("*" + (parameter(args.vararg) if args.vararg else ""))
    parts += map(parameter, args.kwonlyargs, args.kw_defaults)
    if args.kwarg:
        parts.append("**" + parameter(args.kwarg))
    parts = [part for part in parts if part not in ("self", "cls") and part[0] != "_"]
    if parts[-1:] == ["*"]:
        parts.pop()
    returns = "" if node.name == "__init__" else annotation(node.returns, " -> ")
    line = f"{name}({', '.join(parts)}){returns}"
    if len(line) <= WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){returns}"])


def markdown(node: Definition) -> str:
    """A Google-style docstring as Markdown."""

    def section(match: re.Match[str]) -> str:
        heading, body = match[1], textwrap.dedent(match[2]).strip("\n")
        if heading in ("Args", "Attributes", "Raises", "Warns"):
            body = re.sub(r"^ +", "  ", body, flags=re.M)
            body = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.M)
        elif body.startswith(">>>"):
            body = f"```text\n{body}\n```"
        return f"**{'Arguments' if heading == 'Args' else heading}**\n\n{body}\n"

    text = (ast.get_docstring(node) or "") + "\n"
    return re.sub(r"^([A-Z]\w+):\n((?:\n*    .*\n)+)", section, text, flags=re.M).strip()


def declaration(module: str, node: Definition) -> str:
    """The call of a function or a constructor; or the fields of a class that defines none."""
    if isinstance(node, ast.FunctionDef):
        return signature(module, node.name, node)
    for owner in (node, *bases(module, node)):
        for line in owner.body:
            if isinstance(line, ast.FunctionDef) and line.name == "__init__":
                return signature(module, node.name, line)
    fields = []
    for line in node.body:
        match line:
            case ast.AnnAssign(ast.Name(name), kind) if name[0] != "_":
                fields.append(f"    {name}{annotation(kind)}")
            case ast.Assign([ast.Name(name)], value) if name[0] != "_":
                fields.append(f"    {name} = {ast.unparse(value)}")
    return "\n".join([f"class {node.name}{':' * bool(fields)}", *fields])


def member(module: str, owner: str, node: ast.FunctionDef) -> Iterator[str]:
    yield f"#### {owner}.{node.name}"
    if any(ast.unparse(mark).endswith("property") for mark in node.decorator_list):
        yield f"```text\n{node.name}{annotation(node.returns)}  # a property\n```"
    else:
        yield f"```text\n{signature(module, node.name, node)}\n```"
    yield markdown(node)


def entry(module: str, name: str, listed: set[str]) -> Iterator[str]:
    """The paragraphs on one function or class."""
    home, node = find(module, name)
    yield f"### {title(module, name)}"
    yield f"```text\nfrom {module} import {name}\n\n{declaration(home, node)}\n```"
    yield markdown(node)
    if isinstance(node, ast.ClassDef):
        for base in bases(home, node):
            if base.name in listed:
                yield f"It inherits the members of `{base.name}`."
        for method in documented(node.body):
            if isinstance(method, ast.FunctionDef):
                yield from member(home, name, method)


def render() -> str:
    """The whole page."""
    sections = {heading: list(entries(paths)) for heading, paths in SECTIONS.items()}
    listed = {name for section in sections.values() for _, name in section}
    contents = (f"[{heading}](#{heading.lower().replace(' ', '-')})" for heading in sections)
    paragraphs = [OPENING, " ·\n".join(contents)]
    for heading, section in sections.items():
        paragraphs += [f"## {heading}", NOTES.get(heading, "")]
        for module, name in section:
            paragraphs += entry(module, name, listed)
    return "\n\n".join(filter(None, paragraphs)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8", newline="\n")

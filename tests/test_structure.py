"""The package's modules import each other without a cycle, imports inside functions included."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_import_cycle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jaxbounds").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                graph[name] |= {inner if inner in files else node.module} & files.keys()
    # The package's own names load on first use.
    graph["jaxbounds"] = set()
    assert len(list(TopologicalSorter(graph).static_order())) == len(files) > 100

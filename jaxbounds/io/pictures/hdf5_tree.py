"""The groups and datasets of an HDF5 file, with its links followed into other files."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

_MAX_LINKS = 16


class Tree(ExitStack):
    """An HDF5 file and those that it links to, which stay open until the context ends.

    Each is opened as a Python file, which takes no lock. h5py cannot follow an external link from
    such a file, and its `visit` passes over all links but the first to each object.

    Attributes:
        root: The file itself.
        broken: The target of each link that `walk` could not follow, by the link's name.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._paths: dict[Any, Path] = {}
        self.broken: dict[str, str] = {}
        self.root = self._opened(path)

    def _opened(self, path: Path) -> Any:
        for file, known in self._paths.items():
            if known.samefile(path):
                return file
        with ExitStack() as opening:
            file = opening.enter_context(h5py.File(opening.enter_context(open(path, "rb")), "r"))
            self.push(opening.pop_all())
        self._paths[file] = path
        return file

    def _child(self, group: Any, key: str, links: int) -> Any:
        link = group.get(key, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None or links > _MAX_LINKS:
            raise KeyError(key)
        if isinstance(link, h5py.ExternalLink):
            folder, name = self._paths[group.file].parent, Path(link.filename)
            # As HDF5 does, look beside this file for one whose absolute path has gone.
            path = folder / name if (folder / name).is_file() else folder / name.name
            return self.find(link.path, self._opened(path), links + 1)
        if isinstance(link, h5py.SoftLink):
            return self.find(link.path, group.file if link.path[:1] == "/" else group, links + 1)
        return group[key]

    def find(self, name: str, start: Any = None, links: int = 0) -> Any:
        """The object at a path from the group `start`, by default the root; else a `KeyError`."""
        item = self.root if start is None else start
        for key in (key for key in name.split("/") if key not in ("", ".")):
            item = self._child(item, key, links)
        return item

    def walk(self) -> Iterator[tuple[str, Any]]:
        """Each group and dataset once, with its name; its own if it has one, else a link's."""
        seen, groups = {self.root["/"]}, [("", self.root)]
        links: list[tuple[str, Any, str]] = []
        while groups or links:
            if groups:
                prefix, group = groups.pop(0)
                named = [(f"{prefix}{key}", group, key) for key in group]
                hard = [isinstance(group.get(key, getlink=True), h5py.HardLink) for key in group]
                links += [entry for entry, is_hard in zip(named, hard, strict=True) if not is_hard]
                named = [entry for entry, is_hard in zip(named, hard, strict=True) if is_hard]
            else:
                named = [links.pop(0)]
            for name, group, key in named:
                try:
                    item = self._child(group, key, 0)
                except (KeyError, OSError):
                    link = group.get(key, getlink=True)
                    if isinstance(link, h5py.HardLink):
                        raise
                    self.broken[name] = f"{getattr(link, 'filename', '')}:{link.path}".lstrip(":")
                    continue
                if item not in seen:
                    seen.add(item)
                    groups += [(f"{name}/", item)] * isinstance(item, h5py.Group)
                    yield name, item

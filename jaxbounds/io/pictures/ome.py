"""The XML of an OME-TIFF: the sides of its voxels, and the other files that belong to it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxbounds.io.pictures.spacing import Side, stated
from jaxbounds.io.text import decode

_MAX_BYTES = 2**28


def _parsed(xml: str | None) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:
        return None


def companion(file: Any) -> Path | None:
    """The file that holds the XML of this `TiffFile`, if that is another."""
    root = _parsed(file.ome_metadata)
    link = None if root is None else root.find("{*}BinaryOnly")
    return None if link is None else Path(file.filehandle.dirname, link.get("MetadataFile", ""))


def xml_of(path: Path) -> str | None:
    """The XML in a companion, which is a text file or a TIFF."""
    import tifffile

    if path.suffix.lower() not in (".tif", ".tiff", ".btf", ".tf2", ".tf8"):
        return decode(path, _MAX_BYTES)
    with tifffile.TiffFile(path) as file:
        return file.ome_metadata


def file_names(xml: str | None) -> set[str]:
    """The names of the files in which the planes lie."""
    root = _parsed(xml)
    links = () if root is None else root.iterfind(".//{*}TiffData/{*}UUID")
    return {link.get("FileName", "") for link in links}


def physical_sizes(keys: Mapping[str, Any]) -> list[Side]:
    """A voxel's sides along Z, Y and X, from the attributes of a `Pixels` element."""
    names = [f"PhysicalSize{axis}" for axis in "ZYX"]
    return [stated(keys.get(name), keys.get(f"{name}Unit", "µm")) for name in names]


def sides_of_images(xml: str) -> list[list[Side]]:
    """A voxel's sides along Z, Y and X, for each image that has planes."""
    root = _parsed(xml)
    if root is None:
        return [[Side(doubt="its OME metadata are not valid XML")] * 3]
    images = root.findall("{*}Image/{*}Pixels")
    filled = [image for image in images if image.find("{*}TiffData") is not None]
    return [physical_sizes(image.attrib) for image in filled or images]

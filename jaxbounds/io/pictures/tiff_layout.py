"""Which pages of a TIFF make up an image, in which order, and how large its voxels are."""

import json
from dataclasses import dataclass
from typing import Any

from jaxbounds import checks
from jaxbounds.io.pictures import ome, spacing
from jaxbounds.io.pictures.part import Part
from jaxbounds.io.pictures.spacing import Side, stated

_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 282, 283, 296
_MOST_CHANNELS = 4
_UNSTATED = (Side(),) * 3


@dataclass(frozen=True)
class PageLayout:
    """The image that is read from a file.

    Attributes:
        pages: The path of a file and the number of a page in it, for each page of the image.
        sides: A voxel's sides along the pages, rows and columns, as OME states them.
        axis: tifffile's letter for what the pages count: Z for depth, T for time, C for channels.
    """

    pages: list[tuple[str, int]]
    sides: tuple[Side, ...] = _UNSTATED
    axis: str = "Z"


def _counted(series: Any) -> list[str]:
    """The axes along which a series has several planes."""
    return [a for a, n in zip(series.axes, series.shape, strict=True) if n > 1 and a not in "YXS"]


def _listed(images: list[Any]) -> str:
    return ", ".join(
        f"{k}{f' or {series.name!r}' if series.name else ''} {series.shape}"
        for k, series in enumerate(images[:20])
    )


def _chosen(images: list[Any], part: Part) -> list[int]:
    """The numbers of the series that are read, one after the other."""
    ask = f"Pick one with --variable (variable= in Python): {_listed(images)}"
    if part.variable is not None and (len(images) > 1 or images[0].kind == "ome"):
        named = [k for k, series in enumerate(images) if series.name == part.variable]
        named = named or [k for k in range(len(images)) if str(k) == str(part.variable)]
        if len(named) == 1 or len(images) == 1:
            return named or [0]
        raise ValueError(f"{part.variable!r} does not name one of its images. {ask}")
    if len(images) > 1 and (part.axis or part.volume):
        stacks = [k for k, series in enumerate(images) if _counted(series)]
        if images[0].kind == "ome" and len(stacks) == 1:
            return stacks
        if images[0].kind == "ome" and stacks:
            raise ValueError(f"it holds {len(images)} separate images. {ask}")
        if images[0].kind == "ome" or (images[0].kind == "shaped" and stacks):
            checks.warn(f"the TIFF holds {len(images)} images, which were joined as one. {ask}")
    return list(range(len(images)))


def _pages_of(series: Any, whole: bool) -> list[tuple[str, int]]:
    pages = list(series.pages)
    if whole and (lost := sum(page is None for page in pages)):
        others = sorted(ome.file_names(series.parent.ome_metadata))
        raise ValueError(
            f"{lost} of the {len(pages)} planes that its OME metadata list are missing. "
            + (f"Keep its files together: {', '.join(others[:20])}" if others else "Save it again.")
        )
    return [(page.parent.filehandle.path, page.index) for page in pages if page is not None]


def _ome_sides(file: Any, number: int, count: int) -> tuple[Side, ...]:
    """The sides in one of the `count` series that tifffile found."""
    if (companion := ome.companion(file)) is not None:
        return (Side(doubt=f"its OME metadata are in {companion.name!r}, which is missing"),) * 3
    images = ome.sides_of_images(file.ome_metadata) if file.ome_metadata else []
    if len(images) == count:
        return tuple(images[number])
    return tuple(map(spacing.in_common, zip(*images, strict=True))) or _UNSTATED


def layout_of(file: Any, part: Part) -> PageLayout:
    """The image of a `TiffFile` that `part` asks for.

    A volume, or a cut through one, may span several files. One page is a page of this file.
    """
    whole, path = bool(part.axis or part.volume), file.filehandle.path
    in_file = [(path, number) for number in range(len(file.pages))]
    if not (whole or part.variable is not None or (file.is_ome and len(in_file) > 1)):
        return PageLayout(in_file, _ome_sides(file, 0, 1))
    images = file.series
    numbers = _chosen(images, part)
    chosen, pages = [images[k] for k in numbers], in_file
    if images[0].kind == "ome" or len(chosen) < len(images):
        pages = [page for series in chosen for page in _pages_of(series, whole)]
        pages = pages if whole else [page for page in pages if page[0] == path] or pages
    if not whole and len(chosen) > 1 and part.page is not None:
        wanted = pages[part.page : part.page + 1]
        numbers = [k for k in numbers if set(wanted) & set(_pages_of(images[k], False))] or numbers
    axes = _counted(chosen[0])
    if whole and len(axes) > 1:
        raise ValueError(
            f"its pages run over several axes ({chosen[0].axes}, {chosen[0].shape}), so they "
            "make no one volume. Save one channel at one time."
        )
    axis = axes[0] if axes else "Z"
    if axis == "C" and max(len(pages), *chosen[0].shape[:-2]) > _MOST_CHANNELS:
        # tifffile marks a stack as channels unless told otherwise, so many grey ones are slices.
        axis = "C" if (file.imagej_metadata or {}).get("mode") in ("composite", "color") else "Z"
    return PageLayout(pages, _ome_sides(file, numbers[0], len(images)), axis)


def _tagged(page: Any) -> tuple[float, float, str]:
    """The pixels per unit down and across a page, and that unit."""
    down, across = (
        ratio[0] / ratio[1] if isinstance(ratio, tuple) and ratio[1] else 0.0
        for ratio in map(page.tags.valueof, (_Y_RESOLUTION, _X_RESOLUTION))
    )
    return down, across, {2: "inch", 3: "cm"}.get(page.tags.valueof(_RESOLUTION_UNIT, 2), "")


def _noted(notes: dict[str, Any], page: Any) -> list[Side]:
    """The sides by ImageJ's notes, which leave out any unit that is the same as that along x."""
    down, across, unit = _tagged(page)
    unit = notes.get("unit", unit)
    height = stated(1 / (down or 1), notes.get("yunit", unit))._replace(rounding=1e-3)
    width = stated(1 / (across or 1), unit)._replace(rounding=1e-3)
    depth = stated(notes.get("spacing", 1), notes.get("zunit", unit))
    if "spacing" not in notes and "zunit" not in notes and abs(width.length - 1) > 1e-3:
        # ImageJ leaves out a spacing of 1, which is also what a stack has if nobody set one.
        depth = Side(
            doubt=f"its pixels are {width.length:g} {unit} wide, and it gives no distance between "
            f"its slices (ImageJ would take 1 {unit})"
        )
    return [depth, height, width]


def _described(file: Any, page: Any) -> list[Side]:
    """The sides by the notes of ImageJ, of tifffile or of an FEI microscope, or else by tags."""
    notes = file.imagej_metadata or {}
    if file.is_shaped and not notes:
        text = file.pages.first.shaped_description or ""
        notes = json.loads(text) if text.startswith("{") else {}
    scan = (file.fei_metadata or {}).get("Scan", {})
    if "PixelWidth" in scan:
        return [Side(), *(stated(scan.get(key), "m") for key in ("PixelHeight", "PixelWidth"))]
    if any(f"PhysicalSize{axis}" in notes for axis in "ZYX"):
        return ome.physical_sizes(notes)
    if file.is_imagej and {"unit", "spacing"} & notes.keys():
        return _noted(notes, page)
    if isinstance(notes.get("spacing"), int | float):
        if _tagged(page)[:2] != (1, 1):
            return _noted(notes, page)
        # Outside ImageJ, and with no size for a pixel, the word may be meant for all three axes.
        doubt = f"it notes a spacing of {notes['spacing']:g}, but no size of a pixel"
        return [Side(doubt=doubt), Side(), Side()]
    plane = spacing.of_densities(*_tagged(page))
    if any(side.length for side in plane):
        return [Side(), *plane]
    return spacing.of_unknown_order(spacing.sizes_among(notes), 3)


def sides_of(layout: PageLayout, file: Any, page: Any) -> list[Side]:
    """A voxel's sides along the pages, and along the rows and columns as they are stored."""
    depth, *plane = layout.sides
    if not any(side.length for side in plane):
        other_depth, *tagged = _described(file, page)
        if depth == Side():
            depth, plane = other_depth, tagged
        elif all(side.unit for side in tagged):
            plane = tagged
    if layout.axis == "T":
        depth = spacing.TIME
    elif layout.axis not in "ZQI":
        marked = "channels" if layout.axis == "C" else f"the axis {layout.axis}"
        depth = depth._replace(doubt=f"its pages were taken as slices, but are marked as {marked}")
    return [depth, *plane]

"""TIFF, with samples of any type, byte order and layout."""

import logging
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.io.pictures import ome
from jaxbounds.io.pictures.part import Page, Part, require_decoded
from jaxbounds.io.pictures.pillow import oriented, read_picture
from jaxbounds.io.pictures.raster import Raster, calibrated, grey, rgba, white
from jaxbounds.io.pictures.tiff_layout import layout_of, sides_of

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG = 6
_ORIENTATION = 274


@contextmanager
def _reported() -> Iterator[None]:
    """Turn tifffile's many types of error into one, and keep its log off the terminal."""
    logger, quiet = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(quiet)
    try:
        yield
    except (MemoryError, OSError):
        raise
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"the picture is damaged or cut short ({error})") from None
    finally:
        logger.removeHandler(quiet)


def _channels(page: Any) -> int:
    """How many samples of a pixel are pictures in their own right, and not colour or alpha."""
    alpha = page.samplesperpixel == 2 and {_PREMULTIPLIED, _ALPHA} & set(page.extrasamples)
    return 1 if alpha or page.photometric > _BLACK_IS_ZERO else page.samplesperpixel


def _needs_pillow(page: Any) -> bool:
    """Whether the page has a colour model or a compression that tifffile does not convert."""
    import tifffile

    coded = page.compression in tifffile.TIFF.DECOMPRESSORS and page.compression != _OLD_JPEG
    if page.photometric <= _PALETTE and coded:
        return False
    if np.max(page.bitspersample) > 8:
        raise ValueError("its colour model or compression is read only at 8 bits. Save it as grey.")
    return True


def _to_raster(page: Any, samples: np.ndarray) -> Raster:
    """The raster that a page's rows of samples show, by its colour model."""
    if samples.dtype.kind not in "biuf":
        raise ValueError(f"it holds {samples.dtype}, not real numbers")
    if page.photometric == _PALETTE:
        table, indices = np.asarray(page.colormap).T, samples[..., 0]
        indices = indices.astype(np.uint8) if indices.dtype.kind == "b" else indices
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return Raster((rgba(table)[indices],), (indices,))
    inverted = page.photometric == _WHITE_IS_ZERO
    if samples.shape[-1] == 1:
        top = 2**page.bitspersample - 1 if samples.dtype.kind == "u" else None
        return grey(samples[..., 0], top, inverted)
    count, full = 3 if page.photometric == _RGB else 1, white(samples.dtype)
    # A fourth sample that the file does not describe is alpha by custom.
    extra = (*page.extrasamples, _ALPHA)[0] if samples.shape[-1] > count else 0
    colors = rgba(samples[..., : count + (extra > 0)])
    if extra == _PREMULTIPLIED:
        alpha = colors[..., 3:] / full
        colors[..., :3] = (colors[..., :3] / np.where(alpha > 0, alpha, 1)).clip(0, full)
    if not inverted:
        return Raster((colors,))
    return Raster((np.dstack([full - colors[..., :3], colors[..., 3]]),), (colors,))


def _require_whole_stack(file: Any) -> None:
    """Raise if the last page that could be found leads on to another."""
    form, handle = file.tiff, file.filehandle
    handle.seek(file.pages[-1].offset)
    (tags,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    handle.seek(tags * form.tagsize, 1)
    link = handle.read(form.offsetsize)
    if len(link) < form.offsetsize or any(link):
        raise ValueError(f"the stack is damaged or cut short after {len(file.pages)} pages")


class _Stack(ExitStack):
    """The planes of an image: its pages, and within each its depth and its channels."""

    def __init__(self, file: Any, part: Part) -> None:
        super().__init__()
        self.file, self.layout, self.sibling = file, layout_of(file, part), file
        first, pages = self._page(0), len(self.layout.pages)
        self.per_page = first.imagedepth * _channels(first)
        self.count = pages * self.per_page
        promised = int((file.imagej_metadata or {}).get("images", 1))
        # ImageJ writes a stack past 4 GiB with one header, and its planes end to end.
        self.contiguous = (
            len(file.pages) == pages == 1 and promised > self.per_page and first.is_final
        )
        if self.contiguous:
            self.count = promised
        elif part.page is None and self.count < 9 and self._rest_are_thumbnails():
            self.count = self.per_page
        self.cached: tuple[int, Any] = -1, None

    def _rest_are_thumbnails(self) -> bool:
        return all(self._page(k).is_reduced for k in range(1, len(self.layout.pages)))

    def _page(self, number: int) -> Any:
        """A page's header. Of the other files of an image, one at a time is kept open."""
        import tifffile

        path, index = self.layout.pages[number]
        if path == self.file.filehandle.path:
            return self.file.pages[index].aspage()
        if path != self.sibling.filehandle.path:
            self.close()
            self.sibling = self.enter_context(tifffile.TiffFile(path))
        return self.sibling.pages[index].aspage()

    def header(self, plane: int) -> Any:
        return self._page(0 if self.contiguous else plane // self.per_page)

    def size(self, plane: int) -> tuple[int, int]:
        page = self.header(plane)
        turned = page.tags.valueof(_ORIENTATION, 1) > 4
        return (page.imagelength, page.imagewidth)[:: -1 if turned else 1]

    def _samples(self, number: int) -> np.ndarray:
        """A page as `[depth, row, column, sample]`."""
        page = self.header(number * self.per_page)
        handle = page.parent.filehandle
        require_decoded(page.shape, page.dtype.itemsize if page.dtype else 8)
        pieces = zip(page.dataoffsets, page.databytecounts, strict=False)
        if not page.dataoffsets or any(at + count > handle.size + 8 for at, count in pieces):
            raise ValueError("the picture is damaged or cut short")
        if self.contiguous:
            handle.seek(page.dataoffsets[0] + number * page.nbytes)
            array = handle.read_array(self.file.byteorder + page.dtype.char, page.size)
        else:
            array = page.asarray()
        planar, depth, rows, columns, packed = page.shaped
        array = np.moveaxis(array.reshape(page.shaped), 0, -1)
        return array.reshape(depth, rows, columns, planar * packed)

    def _stored(self, page: Any, plane: int) -> Raster:
        """A plane with its rows as they are stored."""
        number, inner = divmod(plane, self.per_page)
        if page.imagedepth * _channels(page) != self.per_page:
            raise ValueError("its pages differ in their number of channels")
        if self.cached[0] != number:
            self.cached = number, self._samples(number)
        depth, channel = divmod(inner, _channels(page))
        samples = self.cached[1][depth]
        raster = _to_raster(page, samples[..., [channel]] if _channels(page) > 1 else samples)
        notes = self.file.imagej_metadata or {}
        if notes.get("cf") == 0 and raster.values.ndim == 2:  # A straight line of calibration.
            raster = calibrated(samples[..., 0], notes.get("c1", 1), notes.get("c0", 0))
        return raster

    def decode(self, plane: int) -> Raster:
        page = self.header(plane)
        depth, *sides = sides_of(self.layout, self.file, page)
        orientation = page.tags.valueof(_ORIENTATION, 1)
        if _needs_pillow(page):
            raster = read_picture(Path(page.parent.filehandle.path), Page(page.index))
        else:
            raster = oriented(self._stored(page, plane), orientation)
        return replace(raster, sides=tuple(sides[:: -1 if orientation > 4 else 1]), depth=depth)


def _opened(path: Path) -> Any:
    """The `TiffFile`, with the OME metadata of its companion if it has one."""
    import tifffile

    # Micro-Manager's own index would take the place of the OME metadata that it also writes.
    file = tifffile.TiffFile(path, is_mmstack=False)
    companion = ome.companion(file)
    if companion is None or not companion.is_file():
        return file
    file.close()
    return tifffile.TiffFile(path, is_mmstack=False, omexml=ome.xml_of(companion))


def files_of_image(path: Path) -> set[str]:
    """The names of the files that an OME-TIFF lists for its planes; none for any other TIFF."""
    with _reported(), _opened(path) as file:
        return ome.file_names(file.ome_metadata)


def read_tiff(path: Path, part: Part) -> Raster:
    """A page of a TIFF file, a cut through its pages, or a block of them."""
    with _reported(), _opened(path) as file:
        if part.axis or part.volume:
            _require_whole_stack(file)
        if part.volume and len(file.pages) > 1 and (channels := _channels(file.pages.first)) > 1:
            raise ValueError(f"each of its pages has {channels} channels. Save one of them.")
        with _Stack(file, part) as stack:
            return part.of_pages(stack.count, stack.size, stack.decode)

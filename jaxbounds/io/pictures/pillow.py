"""PNG, JPEG, BMP and GIF, and the kinds of TIFF whose colours need converting."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, grey, rgba
from jaxbounds.io.pictures.spacing import Side, of_densities

FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "GIF")
_ORIENTATION, _PHOTOMETRIC = 0x0112, 262


def oriented(raster: Raster, orientation: Any) -> Raster:
    """Turn and flip rows as the orientation tag of TIFF and EXIF says."""
    if orientation in (5, 6, 7, 8):
        raster = raster.transposed()
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return raster.map(lambda rows: rows[::down, ::across])


def _sides(image: Any) -> tuple[Side, Side]:
    """A pixel's height and width, as the rows are stored."""
    tags, info = image.getexif(), image.info
    exif = (tags.get(282, 1), tags.get(283, 1)), {2: "inch", 3: "cm"}.get(tags.get(296, 2), "")
    jfif = info.get("jfif_density"), {1: "inch", 2: "cm"}.get(info.get("jfif_unit"), "")
    # Pillow makes up a JPEG's dpi from the density across alone.
    dpi = None if image.format == "JPEG" else info.get("dpi"), "inch"
    for densities, unit in ((info.get("aspect"), ""), jfif, dpi, exif):
        across, down = densities or (1, 1)
        sides = of_densities(float(down), float(across), unit)
        if any(side.length for side in sides):
            break
    return sides


def _samples(image: Any, path: Path, packing: str) -> Raster:
    if image.format == "PNG" and image.mode.startswith("RGB") and ";16" in packing:
        from imagecodecs import png_decode

        if image.tell():
            raise ValueError("16-bit colour is read only from the first page of a PNG")
        return Raster((rgba(png_decode(path.read_bytes())),))  # Pillow would keep 8 bits of each.
    raw = np.asarray(image)
    inverted = image.format == "TIFF" and image.tag_v2.get(_PHOTOMETRIC, 0) == 0
    if image.mode == "1":
        return grey(~raw if inverted else raw, inverted=inverted)
    if image.format == "PNG" and packing in ("L;2", "L;4"):
        top = 2 ** int(packing[-1]) - 1
        return grey(raw // (255 // top), top)
    if image.mode == "P" or raw.ndim == 3:
        return Raster((np.asarray(image.convert("RGBA")),), (raw,) * (image.mode == "P"))
    return grey(255 - raw, 255, True) if inverted and image.mode == "L" else grey(raw)


def read_picture(path: Path, part: Part) -> Raster:
    """A page of a picture, or a cut through its pages."""
    from PIL import Image, UnidentifiedImageError

    def size(page: int) -> tuple[int, int]:
        image.seek(page)
        # A PNG may keep its EXIF data behind the pixels, which must not be decoded yet.
        known = image.format != "PNG" or "exif" in image.info or max(image.size) <= 4096
        turned = known and image.format != "TIFF" and image.getexif().get(_ORIENTATION, 1) > 4
        return image.size if turned else image.size[::-1]

    def decode(page: int) -> Raster:
        expected = size(page)
        require_decoded(image.size, 4 * (len(image.getbands()) > 1 or image.mode == "P") + 4)
        raster = replace(_samples(image, path, packing), sides=_sides(image))
        raster = oriented(raster, image.getexif().get(_ORIENTATION))
        if part.crop is not None and raster.values.shape[:2] != expected:
            raise ValueError("its rotation is stored behind its pixels. Save it again to crop it.")
        return raster

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            image: Any = Image.open(file, formats=FORMATS)
            packing = str(image.tile[0][3]) if image.tile else ""
            return part.of_pages(getattr(image, "n_frames", 1), size, decode)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is larger than the limit for this format: {error}") from None
        except UnidentifiedImageError:
            raise ValueError(
                f"it is not a picture that can be read ({', '.join(FORMATS)}, Netpbm), nor named "
                ".npy, .npz, .mat, .h5, .nrrd, .raw, .csv, .tsv, .txt or .dat"
            ) from None
        except (OSError, SyntaxError, EOFError, RuntimeError) as error:
            raise ValueError(f"the picture is damaged or cut short ({error})") from None

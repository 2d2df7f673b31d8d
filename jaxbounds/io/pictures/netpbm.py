"""PBM, PGM, PPM and PAM. Pillow would rescale their numbers, which are often labels."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, grey, rgba, white


def read_netpbm(path: Path, part: Part) -> Raster:
    """The first picture of a Netpbm file."""
    from netpbmfile import NetpbmFile

    with NetpbmFile(path) as file:
        size, top = (file.height, file.width), file.maxval
        if not (top and all(size) and 1 <= file.depth <= 4):
            raise ValueError("its header describes no picture")

        def decode(page: int) -> Raster:
            # Each number of a plain file becomes a Python object on the way.
            plain = file.magicnumber in ("P1", "P2", "P3")
            require_decoded((path.stat().st_size,), 16 if plain else 1)
            try:
                samples = file.asarray().reshape(-1, *size, file.depth)[page]
            except (ValueError, OverflowError) as error:
                raise ValueError(f"the picture is damaged or cut short ({error})") from None
            samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
            if file.depth > 1:
                full = white(samples.dtype)
                if top == full:
                    return Raster((rgba(samples),))
                scaled = np.round(samples.clip(0, top) * (full / top)).astype(samples.dtype)
                return Raster((rgba(scaled),), (rgba(samples[..., :3]),) * (file.depth == 3))
            raster = grey(samples[..., 0], top, inverted=samples.dtype.kind == "b")
            return replace(raster, prefer_stored=1 < top < 255)

        return part.of_pages(1, lambda _: size, decode)

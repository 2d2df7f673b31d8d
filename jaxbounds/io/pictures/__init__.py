"""One reader for each family of formats, each listed in `io.rasters.READERS`.

A reader takes a path and the `Part` that is wanted, and returns a `Raster`. It leaves the crop and
the limits on size to `Part.of_pages` or `arrays.plane_of`, and raises `ValueError` for a bad file.
"""

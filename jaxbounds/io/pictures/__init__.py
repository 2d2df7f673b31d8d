"""One reader for each family of formats. Each takes a path and a `Part`, and gives a `Raster`."""

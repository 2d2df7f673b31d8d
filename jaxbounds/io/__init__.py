"""Files: cell files (`files`), images (`images`), volumes (`volumes`) and fiber lists (`fibers`).

To read a new format of image or volume, write `read_x(path, part) -> Raster` in `pictures/x.py`,
and add a row to `rasters.READERS`. `read_image`, `read_volume`, cell files and the command line
then take it. `pictures/netpbm.py` is a model for pages, and `pictures/nrrd.py` for an array.
"""

"""A sweep as CSV or NetCDF."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from jaxbounds.sweeps.space import chunk_shape, regions
from jaxbounds.writing import as_text, local_path, replacing


def require_format(path: Path) -> None:
    """Refuse a name that `export` cannot write."""
    if local_path(path).suffix.lower() not in (".csv", ".nc"):
        raise ValueError(f"cannot export to {path}: the name must end in .csv or .nc")


def export(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a sweep's dataset to a `.csv` file, one row for each point, or to a `.nc` file.

    Both are written piece by piece, and with every digit.
    """
    path, status = Path(path), dataset["status"]
    require_format(path)
    chunks = chunk_shape(status.shape, 2**17)
    with replacing(path) as draft:
        if path.suffix.lower() == ".nc":
            # Not every xarray can write the strings that Zarr gives back.
            texts = {
                k: (v.dims, np.array(v.values.tolist()))
                for k, v in dataset.coords.items()
                if v.dtype.kind in "OT"
            }
            pieces = (
                dataset.drop_encoding()
                .assign_coords(xr.Coordinates(texts, indexes={}))
                .chunk(dict(zip(status.dims, chunks, strict=True)))
            )
            writing = pieces.to_netcdf(draft, engine="h5netcdf", compute=False)
            writing.compute(scheduler="synchronous")
            return
        with open(draft, "w", encoding="utf-8", newline="") as file:
            for index, region in enumerate(regions(status.shape, chunks)):
                part = dataset.isel(dict(zip(status.dims, region, strict=True)))
                table = part.to_dataframe(status.dims).reset_index()
                table = table.drop(columns="point", errors="ignore")
                order = sorted(table.columns, key=lambda c: (c in dataset.data_vars, c == "status"))
                table[order].rename(columns=as_text).to_csv(file, header=index == 0, index=False)

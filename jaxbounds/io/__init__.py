"""Files: pictures, grids and cell files."""

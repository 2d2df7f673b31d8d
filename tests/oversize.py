"""Writers of files that are past a limit, for the tests and the benchmarks."""

import numpy as np
from PIL import Image


def repeated(start, piece, end="", size=2**25):
    def write(path, size=size):
        path.write_text(start + piece * ((size - len(start + end)) // len(piece)) + end, newline="")

    return write


def zeros(save, side=8193):
    return lambda path: save(path, np.zeros((side, side), np.uint8))


def picture(path, array):
    Image.fromarray(array).save(path)


CIRCLE = 'kind = "circle", radius = 0.1, material = "steel"'
POLYGON = 'matrix = "epoxy"\n[[shapes]]\nkind = "polygon"\nmaterial = "steel"\nvertices = ['
FILES = {
    "shapes.toml": repeated('matrix = "epoxy"\n', f"[[shapes]]\n{CIRCLE}\n".replace(", ", "\n")),
    "inline shapes.toml": repeated('matrix = "epoxy"\nshapes = [', f"{{ {CIRCLE} }},\n", "]"),
    "vertices.toml": repeated(POLYGON, "[0.1, 0.2], ", "]"),
    "coatings.toml": repeated("[nested]\nmaterials = [", '"steel", ', "]"),
    "shapes.json": repeated('{"shapes": [', '{"kind": "circle", "material": "steel"}, ', "{}]}"),
    "8193².csv": repeated("", "0," * 8192 + "1\n", size=2 * 8193**2),
    "one column.dat": repeated("", "1\n", size=2**28),
    "one column from Windows.dat": repeated("", "1\r\n", size=2**28),
    "one row.txt": repeated("", "1 ", size=2**28),
    "257 MiB.csv": repeated("", "1,0\n", size=2**28 + 2**20),
    "8193².png": zeros(picture),
    "8193².tif": zeros(picture),
    "8193².pgm": zeros(picture),
    "8193².npy": zeros(np.save),
    "8193².npz": zeros(np.savez_compressed),
    "8192².png": zeros(picture, 8192),
}

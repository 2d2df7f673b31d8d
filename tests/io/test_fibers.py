import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb

ROWS = np.array([[12.3457, 40.5, 7.25], [97.1234, 61.0, 8.5], [50.0, 3.33333, 6.125]])
GLASS, CELL = jb.Material(30), jb.Lattice.square(100)


def text(head, row, rows=ROWS):
    return head + "".join(
        row.format(x=x, y=y, r=r, d=2 * r, k=k) for k, (x, y, r) in enumerate(rows)
    )


FILES = {
    "bare": text("", "{x},{y},{r}\n").encode(),
    "named": text("x,y,r\r\n", "{x},{y},{r}\r\n").encode("utf-8-sig"),
    "pandas": text(",radius,center_x,center_y\n", "{k},{r},{x},{y}\n").encode(),
    "r": text('"x" "y" "r"\n', '"{k}" {x} {y} {r}\n').encode(),
    "numpy": text("# made today\n# x y radius\n", "{x:.18e} {y:.18e} {r:.18e}\n").encode(),
    "german": text("Fasern 2026\n\nX;Y;Diameter\n", "{x};{y};{d}\n")
    .replace(".", ",")
    .encode("utf-16"),
    "comment": text("# columns: x, y, diameter\n", "{x},{y},{d}\n").encode(),
    "spaced comment": text("# x y d\n", "{x},{y},{d}\n").encode(),
    "colours": text("x,y,R,G,B,diameter\n", "{x},{y},255,0,0,{d}\n").encode(),
    "both sizes": text("x,y,r,d\n", "{x},{y},{r},{d}\n").encode(),
    "row of units": text("x,y,d\nm,m,mm\n", "{x},{y},{d}e3\n").encode(),
    "labelled": text("Fiber\tXM\tYM\tArea\tD\n", "f{k}\t{x}\t{y}\t1.5\t{d}\n\n").encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_lists_as_people_save_them(name, tmp_path):
    (path := tmp_path / "fibers.csv").write_bytes(FILES[name])
    found = jb.read_circles(path, GLASS, CELL)
    assert_allclose(np.column_stack([found.centers, found.radii]), ROWS, 1e-15)


def test_edge_fibers_that_are_listed_twice_count_once(tmp_path):
    side, radius = 1 / 3, 0.0312345678
    centers = np.array([[0.0123456789, 0.2], [0.3211111111, 0.0054321987], [0.15, 0.15]])
    again = centers[[0, 1, 1, 1, 2]] + side * np.array([[1, 0], [-1, 0], [0, 1], [-1, 1], [0, 0]])
    # The last is no copy, though it is nearly one.
    rows = np.column_stack([np.vstack([centers, again, [0.1502, 0.15]]), np.full(9, radius)])
    np.savetxt(path := tmp_path / "fibers.csv", rows, "%.6g", ",")
    found = jb.read_circles(path, GLASS, jb.Lattice.square(side))
    assert_allclose(found.centers, [*centers, [0.1502, 0.15]], 1e-5)


def test_the_header_of_a_bare_data_frame_and_a_small_fiber_listed_twice(tmp_path):
    (path := tmp_path / "fibers.csv").write_text("0,1,2\n0.0123457,.3,.001\n1.01235,.3,.001\n")
    with pytest.warns(jb.InputWarning, match="taken for a header"):
        assert jb.read_circles(path, GLASS).centers.tolist() == [[0.0123457, 0.3]]


def test_units_and_one_radius_in_a_cell_file(tmp_path):
    (tmp_path / "fibers.csv").write_text(text("x (µm),y (µm)\n", "{x},{y}\n"), "utf-8")
    shapes = (
        '[[shapes]]\nkind = "circles"\npath = "fibers.csv"\nradius = "$r"\nmaterial = "steel"\n'
    )
    (path := tmp_path / "cell.toml").write_text(
        f'matrix = "epoxy"\n{shapes}[parameters]\nr = 7e-6\n'
    )
    with pytest.raises(ValueError, match="Give the cell's size"):
        jb.load_cell(path)
    path.write_text(path.read_text() + '[lattice]\nkind = "square"\na = "0.1 mm"\n')
    (found,) = jb.load_cell(path, r=5e-6).shapes
    assert_allclose(
        np.column_stack([found.centers, found.lengths]), ROWS * [1e-6, 1e-6, 0] + [0, 0, 5e-6]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("", "{k},{x},{y},{r}\n"), "4 values.*Name the columns"),
        (text("a,b,c\n", "{x},{y},{r}\n"), "cannot tell what the columns"),
        (text("x,y,size\n", "{x},{y},{r}\n"), "no column is called radius"),
        (text("x,y,r\n", "{x},{y},{r}\n") + "3,#N/A,2\n", "line 5, column 2"),
        ("x,y,r\n1,,\n" + text("", "{x},{y},{r}\n"), "line 2, column 2"),
        (text("x,y,r\n", "{x},{y},{r}\n") + "3,4\n", "line 5, column 3"),
        (text("x,y,r\n", "{x},{y},-{r}\n"), "line 2: the radius is negative"),
        (text("x (mm),y (mm),r\n", "{x},{y},{r}\n"), "only some of its columns name a unit"),
        (text("id,x,y,r\n", "{k},{x},{y},{r}\n") + "Mean,53,35,7\n", "sums up the others"),
        (text("", "{x},{y},{r}\n", 10 * ROWS), "unit is not the cell's"),
        (text(" ,Label,X,Y,d\n", "{k},,{x},{y},{d}\n") + "3,Mean,53,35,7\n", "'Mean', sums up"),
        (text("Centers and diameters\n", "{x},{y},{d}\n"), "speaks of diameters"),
        (text("x,y,r,d\n", "{x},{y},{r},{r}\n"), "line 2: the diameter is not twice"),
        (text("X,Y,XM,YM,d\n", "{x},{y},{x},{y},{d}\n"), "'X', 'XM'"),
        (text("x (um),y (um),r (um)\n", "{x},{y},{r}\n"), "100 m wide"),
        ("2,3,\n" + text("", "{x},{y},{r}\n"), "line 1, column 3"),
        ("x,y,r\n", "no rows of numbers"),
        ("1,2,3\n" * 20_001, "limit of 20,000"),
    ],
    ids=range(18),
)
def test_mistakes_are_named(content, message, tmp_path):
    (path := tmp_path / "fibers.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        jb.read_circles(path, GLASS, CELL)

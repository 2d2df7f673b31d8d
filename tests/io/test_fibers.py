import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds.cli import main

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")

ROWS = np.array([[12.3457, 40.5, 7.25], [97.1234, 61.0, 8.5], [50.0, 3.33333, 6.125]])
GLASS, CELL = jb.Material(30), jb.Lattice.square(100)


def text(head, row, rows=ROWS):
    return head + "".join(
        row.format(x=x, y=y, r=r, d=2 * r, a=np.pi * r**2, k=k) for k, (x, y, r) in enumerate(rows)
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
    "labelled": text("Fiber\txm\tym\tArea\tD\n", "f{k}\t{x}\t{y}\t1.5\t{d}\n\n").encode(),
    "along z": text("x,y,z,r\n", "{x},{y},5,{r}\n").encode(),
    "along x": text("x,y,z,r\n", "0,{x},{y},{r}\n").encode(),
    "along y": text("z,y,x,r\n", "{y},0,{x},{r}\n").encode(),
    "y and z": text("y,z,r\n", "{x},{y},{r}\n").encode(),
    "one material": text("x,y,r,material\n", "{x},{y},{r},glass\n").encode(),
    "equivalent": text("x,y,r,EquivDiameter\n", "{x},{y},{r},1\n").encode(),
    "count above": text("3\n", "{x} {y} {r}\n").encode(),
    "microns": text("x_micron,y_microns,r_um\n", "{x}e6,{y}e6,{r}e6\n").encode(),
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
        (text("x,y,cx,cy,d\n", "{x},{y},{x},{y},{d}\n"), "'x', 'cx'"),
        (text("x1,y1,x2,y2,r\n", "{x},{y},{x},{y},{r}\n"), "'y1', 'x2', 'y2'"),
        (text("x,y,z,r\n", "{x},{y},{k},{r}\n"), "all three .* vary, so it lists spheres"),
        (text("x,y,r,\n", "{x},{y},{r},{k}\n"), "4 values and 3 headings"),
        ("x,y,r\n20,30,5,1\n60,70,6,2\n", "4 values and 3 headings"),
        (text("X,Y,Slice,d\n", "{x},{y},{k},{d}\n"), "several sections"),
        (text("", "{x},{y},0.0\n"), "only centers.*--radius"),
        (text("x,y,r\n", "{x},{y},0\n"), "radii are all 0.*--radius"),
        (text("100 100 3\n", "{x} {y} {r}\n"), "100 100 3, looks like the cell's size"),
        (text("3 100 100\n", "{x} {y} {r}\n"), "3 100 100, looks like the cell's size"),
        (text("", "{k},{x},{y}\n"), "first column counts the rows.*id,x,y"),
        (text("x,y,r,Fiber type\n", "{x},{y},{r},{k}\n"), "3 materials apart: '0', '1', '2'"),
        (text("x,y,r,modulus (GPa)\n", "{x},{y},{r},7{k}\n"), "3 materials apart"),
        ("x,y,r,what\n9,9,1,steel\n50,50,1,void\n", "'what' tells 2 materials apart"),
        (text("x (um),y (um),r (um)\n", "{x},{y},{r}\n"), "100 m wide"),
        ("2,3,\n" + text("", "{x},{y},{r}\n"), "line 1, column 3"),
        ("x,y,r\n", "no rows of numbers"),
        ("1,2,3\n" * 20_001, "limit of 20,000"),
    ],
    ids=range(31),
)
def test_mistakes_are_named(content, message, tmp_path):
    (path := tmp_path / "fibers.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        jb.read_circles(path, GLASS, CELL)


MEASURED = {
    "imagej area": text(" ,Area,X,Y\n", "{k},{a},{x},{y}\n"),
    "imagej ellipse": text(" ,X,Y,Major,Minor,Angle\n", "{k},{x},{y},{d},{d},0\n"),
    "imagej centers": text(" \tX\tY\tXM\tYM\tDiameter\n", "{k}\t{x}\t{y}\t1\t1\t{d}\n"),
    "matlab": text("Area,Centroid_1,Centroid_2,EquivDiameter\n", "{a},{x},{y},{d}\n"),
    "skimage": text(
        ",label,centroid-0,centroid-1,equivalent_diameter_area\n", "{k},{k},{y},{x},{d}\n"
    ),
    "skimage 3D": text("centroid-0,centroid-1,centroid-2,area\n", "0,{y},{x},{a}\n"),
}


@pytest.mark.parametrize("name", MEASURED)
def test_tables_of_image_analysis_give_the_picture_as_seen(name, tmp_path):
    (path := tmp_path / "fibers.csv").write_text(MEASURED[name])
    found = jb.read_circles(path, GLASS, jb.Lattice.rectangular(100, 80))
    assert_allclose(np.column_stack([found.centers, found.radii]), ROWS * [1, -1, 1] + [0, 80, 0])
    assert_allclose(jb.read_circles(path, GLASS, CELL, y_axis="up").centers, ROWS[:, :2])


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        (text("Fiber,XM,YM,Area,D\n", "f{k},{x},{y},1.5,{d}\n"), "in a picture.*--y-axis", ROWS),
        (text("x (m),y (m),area (mm²)\n", "{x},{y},{a}e6\n"), "in a picture.*--y-axis", ROWS),
        ("x,y,r,major,minor\n20,30,4,16,4\n", "1 of its 1 fibers are ellipses", [[20, 30, 4]]),
        ("1,9,4\n2,30,4\n3,60,4\n", "first column counts", [[1, 9, 4], [2, 30, 4], [3, 60, 4]]),
    ],
)
def test_doubts_are_named(content, message, rows, tmp_path):
    (path := tmp_path / "fibers.csv").write_text(content)
    with pytest.warns(jb.InputWarning, match=message):
        found = jb.read_circles(path, GLASS, CELL)
    assert_allclose(np.column_stack([found.centers, found.radii]), rows)


KINDS = "x,y,r,material\n20,30,5,Glass\n60,70,6,void\n85,15,7,glass\n"


def test_fibers_of_several_materials(tmp_path):
    (path := tmp_path / "fibers.csv").write_text(KINDS)
    assert jb.read_circles(path, GLASS, CELL, only="glass").radii.tolist() == [5, 7]
    assert jb.read_circles(path, GLASS, CELL, only=["void", "glass"]).radii.tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match=r"no fiber has 'glas'.*'glass', 'void'"):
        jb.read_circles(path, GLASS, CELL, only="glas")
    (cell := tmp_path / "cell.toml").write_text(
        'matrix = "epoxy"\nlattice = { kind = "square", a = 100 }\n[[shapes]]\nkind = "circles"\n'
        'path = "fibers.csv"\nmaterial = "void"\nonly = "void"\ny_axis = "down"\n'
    )
    assert jb.load_cell(cell).shapes[0].centers.tolist() == [[60, 30]]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("20,30,0\n60,70,0\n", "--materials 1,2:3 --radius 5", 2 * 2 * 25),
        (KINDS, "--materials 1 --phase glass=2:3 --phase void=void", 2 * (25 + 49) - 36),
        (KINDS, "--materials 1 --phase glass=2", "once for each of glass, void"),
        (KINDS, "--materials 1,2", "--phase NAME=MATERIAL"),
        ("20,30\n60,70\n", "--materials 1,2 --radius 5um", "--radius has a unit"),
        ("0,1\n1,1\n", "--quantity mu --radius 5", "--radius does not apply"),
    ],
)
def test_the_command_line(content, options, expected, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")
    (path := tmp_path / "fibers.csv").write_text(content)
    with pytest.raises(SystemExit):
        main(["bounds", str(path), *f"--size 100 --json --method pwe --order 1 {options}".split()])
    out, err = capsys.readouterr()
    if isinstance(expected, str):
        assert expected in err
    else:
        assert json.loads(out)["density"] == pytest.approx(1 + np.pi * expected / 100**2)

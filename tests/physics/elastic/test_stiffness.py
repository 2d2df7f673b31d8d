import warnings

import jax
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Factorized
from jaxbounds import Material as M
from jaxbounds.adaptive.choice import candidates
from jaxbounds.materials import VOID
from jaxbounds.physics.problems import pose
from tests.physics.elastic import known
from tests.physics.elastic.known import EPOXY, KNOWN, PLATE, RIGID, STEEL, gap, holds, meet
from tests.tiers import thorough

STRAIN = "plane strain"
LABELS = np.array([[0, 1, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]])


def meshed(cell, order=6, physics=STRAIN):
    return jb.bounds(cell, jb.Meshed(cell, order), physics=physics)


@pytest.mark.parametrize("name", KNOWN)
def test_enclose_holds_the_references(name):
    (cell, tensor, good), rtol = KNOWN[name], 1e-4 if "holes" in name else 1e-6
    found = jb.enclose(cell, rtol, physics=known.physics_of(name))
    assert holds(found, tensor, good) and gap(found) <= rtol


@pytest.mark.parametrize(
    "name", [n if n in ("tilted ellipse", "round holes") else thorough(n) for n in KNOWN]
)
def test_plane_waves_hold_them(name):
    cell, tensor, good = KNOWN[name]
    found = jb.bounds(cell, jb.PWE(4), physics=known.physics_of(name))
    assert holds(found, tensor, good) and np.all(
        found.tensor.upper.diagonal() < 1.6 * tensor.diagonal()
    )


@pytest.mark.parametrize(
    ("radii", "second", "matrix", "core", "within"),
    [
        ((0.2, 0.38), (0.3, 0.9), M.elastic(1, 0.499), STEEL, 1e-6),
        ((0.6, 0.08), (-1.2, 0.8), STEEL, M.elastic(1, -0.5), 1e-6),
        ((0.3, 0.3), (0, 4), EPOXY, STEEL, 1e-7),
        ((1e-7, 2e-7), (0, 1), EPOXY, STEEL, 1e-10),
        ((0.49999, 0.49999), (0, 1.5), EPOXY, STEEL, 2.001),
        ((0.4, 0.001), (0, 1), EPOXY, STEEL, 0.1),
    ],
)
def test_forces_on_an_ellipse_meet_the_mesh(radii, second, matrix, core, within):
    cell = jb.Cell(matrix, [jb.Ellipse(radii, core, angle=0.5)], jb.Lattice([1, 0], second))
    found, other = [jb.bounds(cell, jb.Fitted(k), physics=STRAIN) for k in (1, 4, 7)], meshed(cell)
    assert all(meet(own, other) for own in found) and gap(found[-1]) < within
    assert all(own.speed(0.3, wave=wave).lower >= 0 for own in found for wave in own.waves)


@pytest.mark.parametrize("unit", [1e-250, 1e-150, 1e150, 1e250])
def test_no_quantity_depends_on_the_unit_of_the_moduli(unit):
    def quantities(scale):
        shape = jb.Ellipse((0.3, 0.2), M(10 * scale, poisson=0.2), angle=0.4)
        cell = jb.Cell(M(scale, poisson=0.3), [shape], jb.Lattice([1, 0], [0.2, 1.1]))
        found = jb.bounds(cell, jb.Fitted(4), physics=STRAIN).quantities(0.3)
        powers = [0.5 if "speed" in name else name != "poisson" for name in found]
        return [
            (x.lower / scale**p, x.upper / scale**p)
            for x, p in zip(found.values(), powers, strict=True)
        ]

    assert np.allclose(quantities(unit), quantities(1.0), 1e-9, 1e-9)


def test_a_mesh_holds_the_ellipse_too():
    cell, tensor, good = KNOWN["tilted ellipse"]
    method = candidates(pose(cell, STRAIN)).for_family()
    assert isinstance(jb.enclose(cell, physics=STRAIN).method, jb.Fitted)
    assert isinstance(method, jb.Meshed) and holds(
        jb.bounds(cell, method, physics=STRAIN), tensor, good
    )


@pytest.mark.thorough
def test_iterated_plane_waves_go_on_from_the_dense_ones():
    dense, iterated = (jb.bounds(known.TILTED, jb.PWE(n), physics="elastic") for n in (16, 17))
    assert meet(dense, meshed(known.TILTED, physics="elastic")) and iterated.status == 0
    assert 0.9 * gap(dense) < gap(iterated) < gap(dense) and meet(
        iterated, meshed(known.TILTED, physics="elastic")
    )


@pytest.mark.parametrize("method", [jb.Meshed(known.BORON, 9), thorough(jb.Fitted(3))], ids=repr)
def test_the_constants_of_boron_in_aluminum(method):
    found = jb.bounds(known.BORON, method, physics="elastic").engineering()
    wanted = {
        "E3": 215.334687,
        "E1": 143.955632,
        "nu31": 0.194557,
        "G13": 54.377872,
        "G12": 45.824328,
    }
    for name, value in wanted.items():
        assert (
            found[name].lower - 5e-7 <= value <= found[name].upper + 5e-7 and found[name].gap < 1e-6
        )


def test_an_anisotropic_ellipse():
    core = jb.Ellipse((0.4, 0.25), M([[30, 12], [12, 8]]), angle=0.3)
    cell = jb.Cell(M([[2, -0.5], [-0.5, 1]]), [core])
    tensor = np.array([[3.5513656023, -0.0438735767], [-0.0438735767, 1.4140487610]])
    found = jb.enclose(cell, 1e-6)
    assert holds(found, tensor, 1e-10) and gap(found) < 1e-6
    assert holds(jb.bounds(cell, jb.PWE(3)), tensor)


@pytest.mark.parametrize("physics", ["plane strain", "plane stress", "elastic"])
def test_laminates_of_crystals(physics):
    rng = np.random.default_rng(1)
    given = [known.random_crystal(rng), 30 * known.random_crystal(rng), known.isotropic(3, 0.45)]
    solids = [M.crystal(given[0], angle=0.7), M.crystal(given[1]), M.elastic(3, 0.45)]
    given[0] = known.turned(given[0], 0.7)
    normal = [0, 4, 5] if physics == "elastic" else [0, 2]
    exact = known.laminate([known.reduced(c, physics) for c in given], [0.5, 0.25, 0.25], normal)
    layers = [jb.Rectangle((0.25, 1), solids[k], (k / 4, 0)) for k in (1, 2)]
    picture = jb.Pixels.of([[0, 0], [0, 0], [1, 1], [2, 2]], solids)
    results = [
        meshed(jb.Cell(solids[0], layers), 2, physics),
        jb.bounds(picture, Factorized(0), physics=physics),
    ]
    if physics == "elastic":
        results.append(jb.bounds(picture, jb.Fitted(0), physics=physics))
        assert holds(jb.bounds(picture, jb.PWE(2), physics=physics), exact)
    assert all(holds(found, exact) and gap(found) < 1e-5 for found in results)


def test_hills_result_for_equal_shear_moduli():
    cell = jb.Cell(
        M(2, poisson=0.1), [jb.Polygon([[-0.3, -0.2], [0.35, -0.1], [0, 0.3]], M(2, poisson=0.45))]
    )
    share = 0.5 * abs(0.65 * 0.5 - 0.1 * 0.3)
    c11 = 1 / ((1 - share) / (4 * 0.9 / 0.8) + share / (4 * 0.55 / 0.1))
    found = meshed(cell, 8)
    assert holds(found, known.square(c11, c11 - 4, 2)) and gap(found) < 1e-5


def test_a_fourfold_polycrystal_has_the_root_of_the_determinant():
    first, second = np.array([[9, 2], [2, 1.0]]), np.array([[1, -2], [-2, 9.0]])
    tensors = np.array([[first, second], [second, first]])
    found = jb.enclose(jb.Pixels(tensors), 1e-5)
    assert holds(found, 5**0.5 * np.eye(2)) and gap(found) < 1e-5
    picture = jb.Pixels(tensors.repeat(4, 0).repeat(4, 1))
    coarse = jb.bounds(picture, jb.Fitted(2))
    assert holds(coarse, 5**0.5 * np.eye(2)) and gap(coarse) < 1e-2


def test_a_hexagonal_cell_is_isotropic_and_within_hashin_shtrikman():
    shape = jb.Polygon.regular(6, 0.35, STEEL, angle=0.2)
    found = meshed(jb.Cell(EPOXY, [shape], known.HEXAGONAL), 7)
    for each in (found.shear, found.young, found.poisson, found.speed):
        values = each(np.linspace(0, 3, 11))
        assert values.lower.max() <= values.upper.min() and values.gap.max() < 1e-4
    limits = jb.exact.hashin_shtrikman_elastic([EPOXY, STEEL], [1 - 3 * 0.35**2, 3 * 0.35**2])
    for own, limit in zip((found.bulk(), found.shear()), limits, strict=True):
        assert limit.lower < own.lower < 1.15 * limit.lower and own.upper < limit.upper


@pytest.mark.parametrize("core", [STEEL, VOID, RIGID], ids=["steel", "hole", "rigid"])
def test_turning_a_cell_and_its_materials_turns_the_tensor(core):
    stiffness = known.random_crystal(np.random.default_rng(2))

    def turned(angle, second):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        shape = jb.Ellipse((0.35, 0.2), core, turn @ [0.1, 0.2], 0.4 + angle)
        cell = jb.Cell(
            M.crystal(stiffness, angle=angle), [shape], jb.Lattice(turn @ [1, 0], turn @ second)
        )
        return meshed(cell, 8, "plane stress")

    first, second = turned(0.0, [0.2, 0.9]), turned(2.0, [-1.2, -0.9])
    change = known.strain_turn(2.0)[np.ix_([0, 1, 5], [0, 1, 5])]
    back = jax.tree.map(lambda x: change.T @ x @ change, second.tensor)
    assert meet(first, jb.Bounds(back, 1.0, 0, None)) and max(gap(first), gap(second)) < 5e-3


@pytest.mark.parametrize("physics", ["plane strain", "elastic"])
def test_a_rigid_body_turns_as_a_very_stiff_one_does(physics):
    def cell(core):
        shapes = [jb.Ellipse((0.3, 0.12), core, angle=0.5), jb.Circle(0.12, core, (0.3, 0.1))]
        return jb.Cell(EPOXY, [*shapes, jb.Polygon.regular(3, 0.15, core, (0.4, -0.4))])

    rigid, stiff = meshed(cell(RIGID), 7, physics), meshed(cell(M.elastic(1e7, 0.3)), 7)
    plane = np.ix_(*[[0, 1, 2] if physics == STRAIN else [0, 1, 5]] * 2)
    own = jb.Bounds(jax.tree.map(lambda x: x[plane], rigid.tensor), 1.0, rigid.status, None)
    assert holds(own, stiff.tensor.mid, gap(stiff)) and gap(own) < 2e-4 and gap(stiff) < 5e-3
    assert physics == STRAIN or rigid.engineering()["E3"].upper == np.inf


def test_a_rigid_layer_leaves_the_other_layers_their_strain():
    found = meshed(jb.Cell(M(2, poisson=0.25), [jb.Rectangle((1, 0.2), RIGID)]), 2)
    assert found.speed(0).upper == np.inf and found.speed(0).lower > 1e3
    for wave, value in (("longitudinal", 6 / 0.8), ("transverse", 2 / 0.8)):
        own = found.modulus(np.pi / 2, wave=wave)
        assert own.lower <= value <= own.upper and own.gap < 1e-6


@pytest.mark.parametrize("ratio", [2e6, 1e9, 1e12, 1e15, np.inf])
def test_the_slow_wave_keeps_its_digits_beside_a_stiff_layer(ratio):
    found = meshed(jb.Cell(PLATE, [jb.Rectangle((1, 0.5), M.elastic(ratio, 0.3))]), 2)
    own = found.modulus(0, wave="transverse")
    assert own.lower <= 2 / 2.6 / (1 + 1 / ratio) <= own.upper and own.gap < (
        1e-2 if ratio == 1e15 else 1e-5
    )


def test_the_whole_stiffness_of_porous_rubber_and_of_rigid_rods_meets_its_gap():
    with warnings.catch_warnings(action="error"):
        porous = jb.enclose(
            jb.nested_circles(0.3, [M.elastic(1, 0.49999), VOID]), 1e-3, physics="elastic"
        )
        rigid = jb.enclose(jb.nested_circles(0.3, [PLATE, RIGID]), 1e-4, physics="elastic")
    axial = porous.engineering()["E3"]
    assert axial.lower <= 0.7 <= axial.upper and axial.gap < 1e-3 and rigid.shear().gap < 1e-4


def test_rubber():
    cell = jb.Cell(M.elastic(1e-3, 0.499), [jb.Circle(0.35, STEEL)])
    found = jb.enclose(
        jb.Cell(cell.matrix, [jb.Circles([[0, 0]], 0.35, STEEL)] * 2), 1e-6, physics=STRAIN
    )
    other = jb.bounds(cell, jb.Fitted(5), physics=STRAIN)
    assert meet(found, other) and max(gap(found), gap(other)) < 1e-6


@pytest.mark.parametrize("pixels", [False, True])
def test_strips_between_holes_carry_only_a_pull(pixels):
    shapes = [jb.Rectangle((1, 0.125), VOID, (0, y)) for y in (0, 0.375)]
    cell = jb.Cell(PLATE, shapes)
    if pixels:
        cell = jb.Pixels.of([[1, 0, 0, 1, 0, 0, 0, 0]] * 2, [PLATE, VOID])
    found = jb.bounds(cell, jb.Fitted() if pixels else jb.Meshed(cell, 6), physics="plane stress")
    along = found.young(0)
    assert along.lower <= 0.75 <= along.upper and along.gap < (1e-3 if pixels else 1e-5)
    for zero in (found.young(0.3), found.shear(), found.modulus(np.pi / 2)):
        assert zero.lower == 0 and zero.upper < 1e-8


def test_a_blocked_load_is_bounded_against_the_rounding_of_the_other():
    labels = np.array([[1, 1, 1, 0], [1, 0, 1, 0]]).repeat(2, 0)
    law = np.array([[1.3, 0.7], [0.7, 0.6]])
    found = jb.bounds(jb.Pixels.of(labels, [M(law), VOID]), Factorized(0))
    (a, b), (_, c) = found.tensor.upper - np.diag([np.linalg.det(law) / 0.6 / 4, 0])
    assert a > 0 and a * c >= b * b and c < 1e-12


def test_notched_strips_are_held_by_the_same_strip_alone():
    def strips(count):
        shapes = [jb.Rectangle((1, 0.2), VOID), jb.Circle(0.2, VOID, (0, 0.1))]
        shapes += [jb.Rectangle((1, 0.2), VOID, (0, 1)), jb.Circle(0.2, VOID, (0.3, 0.9))]
        return jb.Cell(
            PLATE, shapes[:2] if count == 1 else shapes, jb.Lattice.rectangular(1, count)
        )

    one, two = meshed(strips(1), 8).young(), meshed(strips(2), 8).young()
    assert one.gap < 1e-2 and two.lower > 0 and two.gap < 1e-2 and 0.5 < two.mid / one.mid < 2


@pytest.mark.parametrize("physics", ["plane stress", "elastic"])
def test_a_cell_that_holes_cut_apart_gives_zero(physics):
    grains = [jb.Circle(0.3, STEEL), jb.Polygon.regular(3, 0.15, EPOXY, (0.5, 0.5))]
    board = jb.Pixels.of([[0, 1], [1, 0]], [STEEL, VOID])
    for cell in (jb.Cell(VOID, grains), board):
        found = jb.enclose(cell, 1e-4, physics=physics)
        for zero in (found.speed(0.3), found.speed(wave="transverse"), found.young(), found.bulk()):
            assert zero.lower == 0 and zero.upper < 1e-2
        assert not any(np.isnan(x).any() for x in jax.tree.leaves(found.quantities(0.2)))
    if physics == "elastic":
        axial = found.engineering()["E3"]
        assert axial.lower <= 210.6 / 2 <= axial.upper and axial.gap < 1e-5


def test_plane_waves_allow_for_the_rounding_of_a_stiff_rotation():
    solids = [M.elastic(627408.631249688, 0.04121647389930372), M.elastic(10.7, -0.08)]
    for lattice in (None, known.HEXAGONAL):
        found = jb.bounds(
            jb.nested_circles(0, solids, lattice=lattice), jb.PWE(0), physics="plane stress"
        )
        assert holds(
            found,
            known.reduced(known.isotropic(627408.631249688, 0.04121647389930372), "plane stress"),
            1e-15,
        )


def test_a_material_that_no_pixel_has_is_left_out():
    found = meshed(jb.Pixels.of([[0, 0]], [M.cubic(5, 1, 3), VOID, M(2)]), 1)
    assert holds(found, known.square(5, 1, 3)) and gap(found) < 1e-10


def test_the_axial_modulus_of_a_porous_solid_is_the_mean_for_every_method():
    cusped = jb.Cell(STEEL, [jb.Circles([[0, 0], [0.4, 0]], 0.2, VOID)])
    for method in (jb.PWE(1), jb.Meshed(cusped, 7)):
        found = jb.bounds(cusped, method, physics="elastic").engineering()["E3"]
        assert 0.99 * found.upper < found.lower <= 210.6 * (1 - 0.08 * np.pi) <= found.upper


def test_holes_that_touch_make_cusps():
    cell = jb.Cell(PLATE, [jb.Circles([[0, 0], [0.4, 0]], 0.2, VOID)])
    softer = jb.Cell(PLATE, [jb.Circles([[0, 0], [0.4, 0]], 0.201, VOID)])
    found, less = jb.enclose(cell, 2e-2, physics=STRAIN), meshed(softer, 7)
    assert np.all(np.linalg.eigvalsh(found.tensor.upper - less.tensor.lower) > 0)
    assert np.all(np.linalg.eigvalsh(1.05 * less.tensor.upper - found.tensor.lower) > 0)


@pytest.mark.parametrize("core", [STEEL, VOID, RIGID], ids=["steel", "hole", "rigid"])
@pytest.mark.parametrize("physics", ["elastic", "scalar"])
def test_pixels_meet_the_mesh(core, physics):
    matrix = M.crystal(known.random_crystal(np.random.default_rng(3)) / 10)
    cell = jb.Pixels.of(np.pad(LABELS, (0, 1)), [matrix, core], jb.Lattice([1, 0.1], [0.3, 1.1]))
    found, other = jb.bounds(cell, Factorized(1), physics=physics), meshed(cell, 5, physics)
    assert meet(found, other) and found.modulus(0.4).gap < 3e-2 and other.modulus(0.4).gap < 3e-2


def test_the_iteration_on_pixels_meets_the_direct_solve():
    cell = jb.Pixels.of(LABELS.repeat(2, 0).repeat(2, 1), [EPOXY, STEEL])
    found, other = (jb.bounds(cell, m, physics=STRAIN) for m in (jb.Fitted(2), Factorized(2)))
    assert meet(found, other) and gap(found) < 3e-2 and gap(other) < 1e-2


@pytest.mark.thorough
def test_an_iteration_that_is_cut_short_is_still_a_bound():
    rng = np.random.default_rng(4)
    cell = jb.Pixels(10 ** rng.uniform(0, 2, (5, 6)), poisson=rng.uniform(-0.5, 0.45, (5, 6)))
    found = jb.bounds(cell, jb.Fitted(1, max_iterations=2), physics=STRAIN)
    assert found.status == jb.Status.UNCONVERGED and meet(
        found, jb.bounds(cell, Factorized(1), physics=STRAIN)
    )


def test_each_quantity_holds_for_every_tensor_between_the_two():
    rng = np.random.default_rng(5)
    lower, width = known.random_crystal(rng, (200,)), known.random_crystal(rng, (200,)) / 50
    axes = np.linalg.qr(known.random_crystal(rng, (200,)))[0]
    part = np.linalg.cholesky(width) @ axes * rng.integers(0, 2, (200, 1, 6))
    between = lower + part @ part.mT * (lower != 0) * (
        np.linalg.eigvalsh(width - part @ part.mT * (lower != 0))[:, :1, None] > -1e-12
    )
    angle = rng.uniform(0, 7, 200)
    found = jb.Bounds(jb.Interval(lower, lower + width), np.full(200, 2.0), 0, None).quantities(
        angle
    )
    own = np.array([known.turned(c, -a) for c, a in zip(between, angle, strict=True)])
    soft, still = np.linalg.inv(own), np.linalg.inv(between)
    waves = np.linalg.eigvalsh(own[:, *np.ix_([0, 5], [0, 5])] / 2) ** 0.5
    wanted = {
        "longitudinal_speed": waves[:, 1],
        "transverse_speed": waves[:, 0],
        "antiplane_speed": (own[:, 4, 4] / 2) ** 0.5,
        "young": 1 / soft[:, 0, 0],
        "poisson": -soft[:, 0, 1] / soft[:, 0, 0],
        "bulk": between[:, :2, :2].mean((1, 2)),
        "shear": own[:, 5, 5],
        "C16": between[:, 0, 5],
        "E3": 1 / still[:, 2, 2],
        "G23": 1 / still[:, 3, 3],
        "nu31": -still[:, 0, 2] / still[:, 2, 2],
    }
    for name, value in wanted.items():
        slack = 1e-12 * abs(value)
        assert np.all(
            (found[name].lower - slack <= value) & (value <= found[name].upper + slack)
        ), name
        assert np.median(found[name].gap) < 0.6, name


def test_the_built_in_solids():
    def speeds(solid, angle=0.0):
        found = jb.bounds(cell := jb.Cell(solid), jb.Meshed(cell, 1), physics=STRAIN)
        return [found.speed(angle, wave=wave).mid for wave in found.waves]

    assert speeds(jb.materials.STEEL) == pytest.approx(np.sqrt([264e9 / 7780, 81e9 / 7780]))
    assert speeds(jb.materials.LEAD) == pytest.approx([2158, 860], 1e-4)
    assert speeds(M.from_speed(1000, 3, longitudinal_speed=2500)) == pytest.approx([2500, 1000])
    diagonal = np.array([(165.7 + 63.9) / 2 + 79.62, (165.7 - 63.9) / 2]) * 1e9 / 2331
    assert speeds(jb.materials.SILICON, np.pi / 4) == pytest.approx(np.sqrt(diagonal))
    assert speeds(M.cubic(165.7e9, 63.9e9, 79.62e9, 2331, np.pi / 4)) == pytest.approx(
        np.sqrt(diagonal)
    )


def test_solids_still_stack_with_bare_materials():
    stack = jax.tree.map(lambda *x: np.stack(x), jb.materials.SILICON, M(1, 2), VOID)
    assert stack.mu.tolist() == [79.62e9, 1, 0]
    pictures = jb.Pixels.of(LABELS, [STEEL, VOID]), jb.Pixels(1.0 + LABELS, 1.0 + LABELS)
    assert jax.tree.map(lambda *x: np.stack(x), *pictures).mu.shape == (2, 3, 4)


def rods(core):
    return jb.nested_circles(0.3, [EPOXY, core])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jb.enclose(rods(M(3)), physics=STRAIN),
            r"shapes\[0\] has only the modulus.*Material.elastic",
        ),
        (lambda: jb.enclose(jb.Cell(M.fluid(1, 1)), physics="elastic"), "the matrix is a fluid"),
        (lambda: jb.enclose(jb.Pixels(LABELS), physics=STRAIN), "poisson= or Pixels.of"),
        (lambda: jb.enclose(rods(M.elastic(1, 0.5)), physics=STRAIN), "incompressible.*0.4999"),
        (
            lambda: jb.bounds(rods(STEEL), jb.MM(2), physics=STRAIN),
            "MM does not cover plane strain. Use Meshed",
        ),
        (lambda: jb.bounds(rods(M(np.eye(2))), jb.MM(2)), "does not cover anisotropic phases"),
        (
            lambda: jb.bounds(known.TILTED, jb.Fitted(), physics="elastic"),
            "Fitted does not cover.*Meshed",
        ),
        (lambda: jb.enclose(rods(STEEL), physics="plane"), "physics must be one of"),
        (
            lambda: jb.enclose(rods(M.from_speed(0, 1, longitudinal_speed=5)), physics=STRAIN),
            "it is a fluid",
        ),
        (lambda: jb.exact.hashin_shtrikman_elastic([PLATE, M.elastic(1, 0.5)]), "incompressible"),
        (lambda: Factorized(4), "level must be from 0 to 3"),
        (lambda: jb.bounds(rods(STEEL), Factorized(), physics=STRAIN), "takes only pixels"),
        (lambda: M.crystal(np.eye(3)), "must be 6×6"),
        (lambda: M([[1, 2], [2, 1]]), "positive definite"),
        (lambda: M([[2, 1], [0, 1]]), "symmetric"),
        (lambda: M.crystal(np.eye(6) + 0.1), "mirror plane"),
        (
            lambda: jb.Pixels.of([[0, 2]], [EPOXY, STEEL]),
            "labels must be whole numbers from 0 to 1",
        ),
        (lambda: meshed(rods(STEEL), 1, "scalar").young(), "young needs bounds with physics="),
        (lambda: meshed(rods(STEEL), 1).speed(wave="antiplane"), "antiplane wave needs"),
    ],
)
def test_errors_say_what_to_give(call, message):
    with pytest.raises(ValueError, match=message):
        call()

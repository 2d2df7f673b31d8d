"""Values computed independently of the package, and a multipole solver."""

import math

import numpy as np
from scipy.special import comb

import jaxbounds as jb

# [lower, upper] at each N from the paper's equations in NumPy (circles by a Riccati ODE), and an
# interval that holds mu_eff from multipoles or graded finite elements. Good to about 1e-10.
NESTED = [
    {
        "shape": "squares",
        "f": 0.25,
        "mu": [1.48, 80],
        "shares": [1],
        "pwe": {
            0: (1.9612390260062946, 21.11),
            1: (2.3057830876921868, 6.268681376807914),
            4: (2.450157115183442, 2.9433779119636654),
            7: (2.4728116028015115, 2.767310006228378),
            16: (2.490684766931381, 2.6227188937927153),
        },
        "mm": {
            0: (2.1931173294059887, 2.856238749407864),
            1: (2.456877890928829, 2.7698571356001516),
            4: (2.487610450394914, 2.5901893037258277),
            7: (2.4948816956330178, 2.5530658070690886),
            16: (2.499795437794424, 2.5269787623387185),
            64: (2.502185155666183, 2.509261036868915),
        },
        "mu_eff": [2.502811758094557, 2.5028117588101173],
    },
    {
        "shape": "squares",
        "f": 0.9,
        "mu": [80, 1.48],
        "shares": [1],
        "pwe": {
            0: (1.6410711315628987, 9.332000000000008),
            4: (1.69555997922497, 5.889610576353485),
            7: (1.7811666548313108, 5.764336470677545),
        },
        "mm": {
            0: (5.583856582474387, 5.785850759583809),
            4: (5.589918912100724, 5.707289305348013),
            7: (5.592637130448936, 5.673156302769257),
            32: (5.626667679793096, 5.647795275283897),
        },
        "mu_eff": [5.64455292476828, 5.644552928203524],
    },
    {
        "shape": "squares",
        "f": 0.6,
        "mu": [80, 1.48, 67],
        "shares": [1, 1],
        "pwe": {
            0: (4.712972556773351, 52.544),
            3: (11.643785017296215, 42.93689884925207),
            7: (18.919698055511354, 29.94103685428425),
        },
        "mm": {
            0: (21.797388482974178, 40.66065630813489),
            3: (22.629344383730796, 26.274112014228933),
            7: (23.179645255341168, 24.173601279489787),
            32: (23.471328402612034, 23.644509795703414),
        },
        "mu_eff": [23.57635166084227, 23.576351664153307],
    },
    {
        "shape": "circles",
        "f": 0.5,
        "mu": [1.48, 80],
        "shares": [1],
        "pwe": {
            0: (2.90623465881198, 40.740000000000016),
            2: (4.278277301769293, 16.986032617990695),
            5: (4.311928878654902, 5.7603942321122545),
            12: (4.322793632992667, 4.835932742075677),
        },
        "mm": {
            0: (3.920909708403753, 6.441896211742282),
            2: (4.295753314117965, 5.023533209929466),
            5: (4.31769643288323, 4.656903084908906),
            12: (4.325665381523049, 4.47821205817641),
        },
        "mu_eff": [4.330930287985374, 4.330930287994036],
    },
    {
        "shape": "circles",
        "f": 0.6,
        "mu": [80, 1.48, 80],
        "shares": [1, 1],
        "pwe": {
            0: (4.7291899664483115, 56.44399999999999),
            5: (13.320893390928711, 31.042541507618264),
            12: (19.575613634899554, 23.781265414127482),
        },
        "mm": {
            0: (14.074368102344838, 53.81097980248666),
            5: (20.93303464296335, 25.244250742643114),
            12: (21.81641994013953, 23.18856270792501),
        },
        "mu_eff": [22.610335038345603, 22.610335038390826],
    },
]

DISK_HOLE = 0.3246544723516  # f = 0.5 in a matrix of modulus 1
FOUR_TILES = np.diag([3.42672208421171, 4.523273151159456])  # Mortola and Steffé


def materials(moduli):
    return [jb.Material(mu) for mu in moduli]


def nested(case):
    make = getattr(jb, f"nested_{case['shape']}")
    return make(case["f"], materials(case["mu"]), case["shares"])


def four_tiles():
    centers = {4: (0.25, -0.25), 5: (-0.25, -0.25), 10: (-0.25, 0.25)}
    tiles = [jb.Rectangle((0.5, 0.5), jb.Material(mu), at) for mu, at in centers.items()]
    return jb.Cell(jb.Material(1), tiles)


# Effective tensors by primal and dual hp finite elements (NGSolve), good to about 1e-9.
CELLS = {
    "tilted ellipse": (
        jb.Cell(jb.Material(1.48), [jb.Ellipse((0.42, 0.2), jb.Material(80), angle=0.5)]),
        [[3.064850516601034, 0.4062065764641627], [0.4062065764641627, 2.375891554304487]],
    ),
    "triangle": (
        jb.Cell(
            jb.Material(10),
            [jb.Polygon([[-0.35, -0.25], [0.3, -0.1], [0, 0.3]], jb.Material(1))],
            jb.Lattice((1, 0), (0.3, 0.9)),
        ),
        [[7.302906102387974, 0.36116303802962235], [0.36116303802962235, 7.030430360063406]],
    ),
    "two disks": (
        jb.Cell(
            jb.Material(1),
            [
                jb.Circle(0.3, jb.Material(20), (-0.22, -0.1)),
                jb.Circle(0.18, jb.Material(0.05), (0.33, 0.24)),
            ],
            jb.Lattice.rectangular(1.2, 1),
        ),
        [[1.2383619983566008, -0.0141826756477384], [-0.0141826756477384, 1.406241248419688]],
    ),
    "four tiles": (four_tiles(), FOUR_TILES),
}


def assert_encloses(result, tensor, slack=0.0):
    """lower <= tensor <= upper as quadratic forms, up to the reference's own relative error."""
    tensor = np.asarray(tensor) * (np.eye(2) if np.ndim(tensor) == 0 else 1)
    assert np.all(result.ok)
    for margin in (tensor - result.tensor.lower, result.tensor.upper - tensor):
        assert np.linalg.eigvalsh(margin).min() >= -slack * np.trace(tensor)


def _lattice_sums(count):
    """S_2k of the square lattice for k < count, from the Laurent series of Weierstrass's ℘."""
    c = np.zeros(count)
    c[2] = 3 * math.gamma(0.25) ** 8 / (960 * math.pi**2)
    for k in range(4, count):
        c[k] = 3 * (c[2 : k - 1] @ c[k - 2 : 1 : -1]) / ((2 * k + 1) * (k - 3))
    sums = c / (2 * np.arange(count) - 1)
    sums[1] = math.pi
    return sums


def multipole(f, moduli, shares=(1,), terms=80):
    """Rayleigh's method for coated disks on a square lattice. A complex f gives a complex step."""
    n = np.arange(1, 2 * terms, 2)
    areas = np.cumsum(shares[::-1])[::-1] / np.sum(shares)
    inside = moduli[-1] * np.ones(terms)
    for k in range(len(areas) - 1, 0, -1):
        ring = -np.expm1(n * np.log(areas[k] / areas[k - 1]))
        mu = moduli[k]
        inside = mu * (inside * (2 - ring) + mu * ring) / (inside * ring + mu * (2 - ring))
    beta = (inside - moduli[0]) / (inside + moduli[0])
    total = n[:, None] + n
    coupling = comb(total - 1, n[:, None]) * _lattice_sums(2 * terms)[total // 2]
    system = np.eye(terms) - coupling * np.sqrt(f / np.pi) ** total * beta
    first = np.linalg.solve(system, np.eye(terms)[0])[0]
    return moduli[0] * (1 + 2 * f * beta[0] * first)


def _scattered(count, shape):
    """Seeded shapes, each somewhere in a square of its own."""
    rng, side = np.random.default_rng(count), math.ceil(math.sqrt(count))
    corners = np.array(np.divmod(rng.permutation(side**2)[:count], side)).T
    centers = (corners + rng.uniform(-0.1, 0.1, (count, 2))) / side
    sizes = rng.uniform(0.5, 0.78, (count, 2)) / side
    return jb.Cell(jb.Material(1.48), [shape(*own) for own in zip(sizes, centers, strict=True)])


def _box(size, center):
    return jb.Rectangle(size, jb.Material(80), center)


def _flower(vertices):
    angles = np.linspace(0, 2 * np.pi, vertices, endpoint=False) + 0.1
    outline = (0.35 + 0.08 * np.cos(5 * angles)) * np.array([np.cos(angles), np.sin(angles)])
    return jb.Cell(jb.Material(1.48), [jb.Polygon(outline.T, jb.Material(80))])


# Cells on which most methods cost too much.
CROWDS = {
    "50 rectangles": lambda: _scattered(50, _box),
    "100 rectangles": lambda: _scattered(100, _box),
    "a polygon of 1,000 vertices": lambda: _flower(1000),
    "500 circles": lambda: _scattered(
        500, lambda size, at: jb.Circle(size[0] / 2, jb.Material(80), at)
    ),
}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fibers(count, fraction, gap=0.05):
    """Seeded centers and the radius of equal fibers, at least `gap` diameters apart."""
    from scipy.spatial import KDTree

    radius, centers = (
        math.sqrt(fraction / count / math.pi),
        np.random.default_rng(0).random((count, 2)),
    )
    least = 2 * radius * (1 + gap)
    while len(pairs := KDTree(centers, boxsize=1).query_pairs(least, output_type="ndarray")):
        way = (centers[pairs[:, 0]] - centers[pairs[:, 1]] + 0.5) % 1 - 0.5
        push = 0.55 * way * (1.01 * least / np.linalg.norm(way, axis=1, keepdims=True) - 1)
        np.add.at(centers, pairs, np.stack([push, -push], axis=1))
        centers %= 1
    return centers, radius

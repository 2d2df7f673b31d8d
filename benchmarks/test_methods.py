"""The paper's two methods, literal and tuned, and `Fitted` beside finite elements."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from benchmarks import literal
from benchmarks.measure import MODULI, apart, compiled, exponent, race, seconds

PAIR = [jb.Material(mu) for mu in MODULI]
FRACTIONS = np.linspace(0.001, 0.999, 1000)


def tuned(method, make=jb.nested_squares):
    def both(f):
        modulus = jb.bounds(make(f, PAIR), method).modulus()
        return modulus.lower, modulus.upper

    return both


def printed(formula, order):
    return lambda f: formula(f, *MODULI, order)


def with_slope(both):
    return lambda f: jax.jvp(lambda f: jax.tree.map(jax.numpy.sqrt, both(f)), (f,), (1.0,))


def gap(lower, upper):
    return np.max(2 * (upper - lower) / (upper + lower))


def test_sweep_of_fractions(compare, record):
    functions = {}
    for name, method, formula in (("MM", jb.MM(7), literal.mm), ("PWE", jb.PWE(7), literal.pwe)):
        functions[name], functions[f"{name} literal"] = tuned(method), printed(formula, 7)
        functions[f"{name} with dc/df"] = with_slope(tuned(method))
    three = [jb.Material(mu) for mu in COATED]
    functions["MM, three phases"] = tuned(jb.MM(7), lambda f, _: jb.nested_squares(f, three))
    built = {name: compiled(jax.vmap(function), FRACTIONS) for name, function in functions.items()}
    runs = {name: run for name, (run, _) in built.items()}
    runs["MM NumPy loop"] = partial(literal.mm_loop, FRACTIONS, *MODULI, 7)
    for baseline in ("MM literal", "MM NumPy loop", "PWE literal"):
        # Past f = 0.5 rounding begins to spoil the literal product, even at this N.
        ours, theirs = (np.array(runs[name]())[:, :500] for name in (baseline.split()[0], baseline))
        assert_allclose(ours, theirs, 1e-6)
    each = {name: total / len(FRACTIONS) for name, total in compare(runs, 3).items()}
    record(seconds=each, compile={name: spent for name, (_, spent) in built.items()})


def test_every_order(compare, record):
    def every(f):
        return jax.vmap(lambda n: tuned(jb.PWE(n))(f))(np.arange(17))

    runs = {
        name: compiled(jax.vmap(function), FRACTIONS[::5])[0]
        for name, function in (("every", every), ("last", tuned(jb.PWE(16))))
    }
    assert_allclose(runs["every"]()[1][:, -1], runs["last"]()[1], 1e-10)
    record(**compare(runs))


def test_growth_with_order(benchmark, record):
    series = {
        "PWE literal": (partial(printed, literal.pwe), (2, 4, 7, 11, 16)),
        "PWE": (lambda n: tuned(jb.PWE(n)), (2, 4, 7, 11, 16, 32)),
        "MM literal": (partial(printed, literal.mm), (2, 4, 7, 11, 16)),
        "MM": (lambda n: tuned(jb.MM(n)), (2, 4, 7, 16, 32, 64, 128)),
        "Fitted": (lambda level: tuned(jb.Fitted(level)), (1, 3, 4, 6, 7)),
    }
    points = {name: [] for name in series}

    def measure():
        for name, (make, orders) in series.items():
            for order in orders:
                large = order > 16 or (name.startswith("PWE") and order > 7)
                batch = 4 if large else 64 if "literal" in name else 256
                run, spent = compiled(jax.vmap(make(order)), np.full(batch, 0.25))
                found, each = gap(*run()), race({name: run}, 2)[name] / batch
                points[name].append(
                    {"order": order, "seconds": each, "gap": found, "compile": spent}
                )

    benchmark.pedantic(measure, rounds=1)
    last = {
        name: [(p["order"], p["seconds"]) for p in found[-3:]] for name, found in points.items()
    }
    record(
        points=points,
        exponents={name: exponent(*np.transpose(found)) for name, found in last.items()},
    )


def test_large_pwe(benchmark, record):
    orders = (64, 128, 256, 512)
    runs = benchmark.pedantic(lambda: [apart("large_pwe", order) for order in orders], rounds=1)
    record(orders=orders, runs=runs, exponent=exponent(orders, [run["seconds"] for run in runs]))


COATED = (*MODULI[::-1], MODULI[1])
CELLS = {
    "disk": ("circles", 0.5, MODULI),
    "coated disk": ("circles", 0.6, COATED),
    "hexagonal disk": ("hexagonal", 0.5, MODULI),
    "square": ("squares", 0.25, MODULI),
    "coated square": ("squares", 0.6, COATED),
}


def fastest_peer(shape, f, moduli):
    from benchmarks import peers

    meshes = (
        [(1, k) for k in (3, 4, 5, 6)] if shape == "squares" else [(1, 0), (0.25, 0), (0.15, 0)]
    )
    timed = {}
    for (maxh, layers), threads in itertools.product(meshes, (1, 2)):
        for order in range(2, 10):
            solve = partial(peers.nested, shape, f, moduli, order, maxh, layers, threads)
            if gap(*solve()) <= 1e-6:
                timed[solve] = min(seconds(solve) for _ in range(12))
                break
    return min(timed, key=timed.get)


@pytest.mark.parametrize("name", CELLS)
def test_beside_ngsolve(name, compare, record):
    shape, f, moduli = CELLS[name]

    def make(f, _=None):
        phases = [jb.Material(mu) for mu in moduli]
        if shape == "hexagonal":
            return jb.nested_circles(f, phases, lattice=jb.Lattice.hexagonal())
        return getattr(jb, f"nested_{shape}")(f, phases)

    peer, method = fastest_peer(shape, f, moduli), jb.enclose(make(f), 1e-6).method
    fractions = np.full(1000, f)
    value, spent = compiled(jax.vmap(tuned(method, make)), fractions)
    slope, _ = compiled(jax.vmap(with_slope(tuned(method, make))), fractions)
    assert_allclose(value()[1], peer()[1], 1e-6)
    runs, more = {"peer": peer, "value": value, "slope": slope}, {}
    if name == "disk":
        # As few terms as give six digits, which only another solver can tell.
        for terms in itertools.count(1):
            runs["rayleigh"] = partial(literal.rayleigh(terms), fractions, *moduli)
            if abs(runs["rayleigh"]()[0] / value()[1][0] - 1) < 1e-6:
                break
        more = {"terms": terms}
    times = compare(runs, 7)
    record(
        **{key: spent if key == "peer" else spent / 1000 for key, spent in times.items()},
        **more,
        f=f,
        method=repr(method),
        compile=spent,
        gaps=[gap(*value()), gap(*peer())],
        setting=dict(zip(("order", "maxh", "layers", "threads"), peer.args[3:], strict=True)),
    )

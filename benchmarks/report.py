"""Write docs/benchmarks.md and its plot from the figures that the benchmarks recorded."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.jobs import SHAPES
from benchmarks.measure import RESULTS, ROOT, exponent
from benchmarks.test_methods import CELLS

STYLES = {
    "PWE literal": "C3x:",
    "PWE": "C3o--",
    "MM literal": "C0x:",
    "MM": "C0o-",
    "Fitted": "ko-",
}


def load(name):
    return json.loads((RESULTS / f"{name}.json").read_text())


def span(seconds):
    unit, name = next(
        u for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if seconds >= u[0]
    )
    return f"{float(f'{seconds / unit:.3g}'):g} {name}"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"


def size(run):
    return f"{run['bytes'] / 1e9:.2f} GB"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine():
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = f"{cpu[1] if cpu else platform.machine()} with {os.cpu_count()} cores"
    versions = f"JAX {version('jax')} and NGSolve {version('ngsolve')}"
    return f"Measured on {name}; Python {platform.python_version()}, {versions}."


def introduction():
    return """# Benchmarks

`make bench` measures every figure here and writes this page. **No GPU was measured.** Each section
ends with its machine.

Unless said, the moduli are 1.48 and 80. A time is for both bounds. Contenders take turns, and
medians are compared; a shared machine drifts by up to a factor of two, so trust the ratios more
than the times. Kernels and their baselines get the better of one BLAS thread and all. Compile time
includes tracing, and is given apart."""


def fitted():
    rows = []
    for name in CELLS:
        r = load(f"beside_ngsolve[{name}]")
        peer = f"{span(r['peer'])}, order {r['setting']['order']}, gap {r['gaps'][1]:.0e}"
        ours = f"{span(r['value'])}, `{r['method']}`, gap {r['gaps'][0]:.0e}"
        ratios = times(r["peer"] / r["value"]), times(r["slope"] / r["value"])
        rows.append([f"{name}, f = {r['f']}", ours, peer, *ratios, span(r["compile"])])
    disk = load("beside_ngsolve[disk]")
    return f"""## Fitted beside finite elements

The time for each point of a sweep of 1,000, with the method that `enclose` returns for a gap of
1e-6. NGSolve meshes the part of the cell between its mirror lines, and solves the primal and the
dual problem with curved or hp-refined elements. It gets the fastest of several meshes and thread
counts, each at the lowest order that reaches the gap. A coated cell has a soft coating between a
stiff matrix and a stiff core, of equal areas.

{table(["Cell", "jaxbounds", "NGSolve", "Speed-up", "Cost with dc/df", "Compile"], rows)}

For the disk, an expert would write Rayleigh's multipole system and batch it in NumPy. With
{disk["terms"]} terms, the fewest that give six digits, that takes {span(disk["rayleigh"])} a cell:
{times(disk["rayleigh"] / disk["value"])} the time of both bounds, for one number with no bounds."""


def meshed():
    rows, firsts = [], []
    for name in SHAPES:
        r = load(f"sweep_on_a_mesh[{name}]")
        ours = f"{span(r['value'])}, {r['elements']} elements of order {r['order']}"
        peer = f"{span(r['peer'])}, order {r['setting']['order']}"
        both = [f"{who}, gap {gap:.0e}" for who, gap in zip((ours, peer), r["gaps"], strict=True)]
        ratios = times(r["peer"] / r["value"]), times(r["slope"] / r["value"])
        rows.append([name, *both, *ratios, span(r["compile"])])
        firsts.append([name, *map(span, r["first"]), times(r["first"][0] / r["first"][1])])
    hundred, many = load("a_hundred_fibers"), load("many_fibers")
    whole = span(hundred["ours"]), span(hundred["peer"]), times(hundred["ours"] / hundred["peer"])
    firsts.append(["100 fibers", *whole])
    crowds = [
        [f"{n:,}", f"{r['elements']:,}", r["order"], span(r["seconds"]), size(r), f"{r['gap']:.1e}"]
        for n, r in zip(many["counts"], many["runs"], strict=True)
    ]
    return f"""## Meshed beside finite elements

The time for each point of a jitted `vmap` over 256 nearby cells, with the method that `enclose`
returns for a gap of 1e-6. NGSolve meshes the periodic cell for each point, and solves the primal
and the dual problem for two loads, with condensed curved or hp-refined elements. It gets the
fastest of several meshes and thread counts, each at the lowest order that reaches the gap. Our
kernels were not tuned on the second triangle and ellipse.

{table(["Cell", "jaxbounds", "NGSolve", "Speed-up", "Cost with a slope", "Compile"], rows)}

One call of `enclose` for 1e-6, meshing included. For one shape it is the first call in a new
process with no cache, imports apart, against NGSolve warmed up. The fibers are at f = 0.45.

{table(["Cell", "jaxbounds", "NGSolve", "Time against NGSolve's"], firsts)}

Random fibers at f = 0.5, at least 5% of a diameter apart, by `enclose` for 1e-4. Time grows like
their number to the power {many["exponent"]:.2f}.

{table(["Fibers", "Elements", "Order", "Time", "Memory", "Gap"], crowds)}"""


def budgets():
    rows = [
        [r["name"], r["budget"], span(r["seconds"]), f"`{r['method']}`", f"{r['gap']:.1e}"]
        for r in load("budgets")["runs"]
    ]
    return f"""## Budgets

`enclose` asked for more than it can reach, each time in a new process with no cache.

{table(["Cell", "`max_seconds`", "Time", "Method", "Gap"], rows)}"""


def elasticity():
    rows = []
    names = "rods", "tilted ellipse", "tilted ellipse on a mesh"
    runs = {name: load(f"elastic_sweep[{name}]") for name in names}
    for name, r in (runs | {"tilted ellipse in `sweep`": load("elastic_default_sweep")}).items():
        both = f"{span(r['value'])}, `{r['method']}`", f"{span(r['peer'])}, order {r['order']}"
        both = [f"{who}, gap {gap:.0e}" for who, gap in zip(both, r["gaps"], strict=True)]
        rows.append(
            [
                name,
                *both,
                times(r["peer"] / r["value"]),
                times(r["slope"] / r["value"]),
                span(r["compile"]),
            ]
        )
    scans = [
        [
            kind,
            f"{r['rtol']:g}",
            f"`{r['method']}`",
            f"{r['gap']:.1e}",
            span(r["seconds"]),
            f"{r['bytes'] / 1e9:.1f} GB",
        ]
        for kind, r in load("elastic_pictures").items()
    ]
    design = load("elastic_examples")
    low, high = design["poisson"]
    return f"""## Elasticity

Steel in epoxy, in plane strain: the time for each point of a jitted `vmap` over nearby cells, with
the method that `enclose` returns for a gap of 1e-6. NGSolve meshes each point, a quarter of the
cell for the rods, and solves the same primal and dual problems for three loads. It gets the fastest
of several meshes and thread counts, each at the lowest order that reaches the gap. A mesh is for
where `Fitted` does not serve. The last row is a whole call of `sweep` over 2,048 angles, with the
method of a cell file that names none.

{table(["Cell", "jaxbounds", "NGSolve", "Speed-up", "Cost with a slope", "Compile"], rows)}

One call of `enclose` in a new process, on 256² pixels: the porous picture of the section on
pictures, and 141 grains of a nickel-like crystal at random angles.

{table(["Picture", "rtol", "Method", "Gap", "Time", "Memory"], scans)}

`examples/auxetic.py` designs {design["pixels"]}² pixels in {span(design["seconds"])}. Along both
axes its Poisson's ratio is within [{low - 5e-4:.3f}, {high + 5e-4:.3f}], and its Young's modulus is
at least {design["young"] - 5e-5:.4f} of the solid's.
"""


def holes():
    rows = [
        [
            name,
            f"{r['elements']:,}",
            r["order"],
            f"{r['gap']:.1e}",
            span(r["seconds"]),
            f"{r['bytes'] / 1e9:.2f} GB",
        ]
        for name, r in load("elastic_holes").items()
    ]
    return f"""## Elastic holes

One call of `enclose` in a new process, imports apart, in aluminum. The lattices are in plane
stress, for a gap of 1e-6. The random holes fill 30% of the cell, and are in plane strain, for 1e-4
within 2 GB.

{table(["Cell", "Elements", "Order", "Gap", "Time", "Memory"], rows)}"""


def paper():
    r, orders = load("sweep_of_fractions"), load("every_order")
    each = r["seconds"]
    rows = [
        [
            name,
            span(each[name]),
            times(each[name] / each[re.split("[ ,]", name)[0]]),
            span(r["compile"][name]) if name in r["compile"] else "",
        ]
        for name in sorted(each, key=lambda name: (name[0], each[name]))
    ]
    return f"""## The paper's methods, tuned and literal

A sweep of 1,000 fractions of two-phase squares at N = 7. The literal forms are the half-period
product of exponentials and the full (2N+1)² solve, in `benchmarks/literal.py`, jitted and vmapped.

{table(["", "Each cell", "Against the tuned value", "Compile"], rows)}

PWE at every N from 0 to 16 costs {times(orders["every"] / orders["last"])} as much as
N = 16 alone."""


def growth():
    r, large = load("growth_with_order"), load("large_pwe")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    rows = []
    for name, points in r["points"].items():
        order, seconds, gap = ([p[key] for p in points] for key in ("order", "seconds", "gap"))
        if name != "Fitted":
            left.loglog(order, seconds, STYLES[name], label=f"{name}: N^{r['exponents'][name]:.1f}")
        right.loglog(seconds, np.where(np.array(gap) > 0, gap, np.nan), STYLES[name], label=name)
        cost = [f"{p['order']}: {span(p['seconds'])}, {p['gap']:.0e}" for p in points]
        slope = "" if name == "Fitted" else f"{r['exponents'][name]:.1f}"
        rows.append([name, "; ".join(cost), slope, span(np.median([p["compile"] for p in points]))])
    left.set(xlabel="N", ylabel="seconds for each cell")
    right.set(xlabel="seconds for each cell", ylabel="relative gap")
    left.legend(), right.legend()
    figure.savefig(ROOT / "docs/pictures/growth.png", dpi=100)
    runs = [
        [n, span(run["seconds"]), size(run), f"{run['gap']:.1e}"]
        for n, run in zip(large["orders"], large["runs"], strict=True)
    ]
    return f"""## Cost as N grows

The (2N+1)² solve against the (4N+2) exponential, for the square at f = 1/4, in batches of 4 to 256.
The exponent is fitted to the last three points; counting operations gives 6 for PWE and 3 for MM
once N is large.

![Time against N, and gap against time](pictures/growth.png)

{table(["Method", "N or level: time, gap", "Exponent", "Compile"], rows)}

Matrix-free PWE on a tilted ellipse, which has no symmetry to use, grows like
N^{large["exponent"]:.1f}.
Memory is the whole process's peak.

{table(["N", "Time", "Memory", "Gap"], runs)}"""


def pictures():
    r, large = load("picture_beside_ngsolve"), load("large_pictures")
    rows = [
        [
            f"{n}²",
            f"`Fitted({level}, {tolerance:g})`",
            span(run["seconds"]),
            size(run),
            f"{run['gap']:.1e}",
        ]
        for (n, level, tolerance), run in zip(large["cases"], large["runs"], strict=True)
    ]
    counts = [case[0] ** 2 for case in large["cases"][:3]]
    slope = exponent(counts, [run["seconds"] for run in large["runs"][:3]])
    (ours, theirs), gaps = r["seconds"], r["gaps"]
    return f"""## Pictures

On a generated porous picture of 256² pixels, `enclose` reaches a gap of {gaps[0]:.1e} in
{span(ours)} ({span(r["first"])} with compiling). NGSolve, at order 2 on the pixel mesh with two
threads, reaches {gaps[1]:.1e} in {span(theirs)}, which is {times(theirs / ours)} as long.

{table(["Pixels", "Method", "Time", "Memory", "Gap"], rows)}

From 256² to 1024², time grows like the pixel count to the power {slope:.2f}; n log n would give
{exponent(counts, counts * np.log(counts)):.2f}."""


def volumes():
    r, tight, (one, four) = (
        load("beside_taufactor"),
        load("tighter_scans"),
        load("spread_scan")["runs"],
    )
    peer, whole = r["peer"], r["ours"][-1]
    names = ["64³", "128³", "256³", "128³, with the moduli 1e-6, 1 and 1e-3"]
    names += ["128³, the whole tensor", "28³ from index 100, periodic"]
    rows = [
        [
            name,
            rtol,
            run["level"],
            "[{:.4f}, {:.4f}]".format(run["ends"][0] - 5e-5, run["ends"][1] + 5e-5),
            f"{run['gap']:.2%}",
            *[*map(span, run["seconds"]), ""][:2],
            size(run),
        ]
        for name, rtol, run in zip(
            names,
            (0.15, 0.15, 0.15, 0.15, 0.035, 0.015),
            [*r["ours"], tight["steep"], tight["tensor"], tight["piece"]],
            strict=True,
        )
    ]
    slope = exponent([64**3, 128**3, 256**3], [run["seconds"][1] for run in r["ours"]])
    apart = max(abs(a / b - 1) for a, b in zip(one["ends"], four["ends"], strict=True))
    return f"""## Volumes

The pores of TauFactor's electrode, `docs/notebooks/electrode.tiff` in its repository, or of a
corner of it; mirrored and along x1 unless said. Each row is `enclose` in a new process with no
cache, so the first call includes compiling. These run if `JAXBOUNDS_ELECTRODE` names that file,
with the extra `taufactor` installed.

{table(["Voxels", "rtol", "Level", "Along x1", "Gap", "First call", "Second", "Memory"], rows)}

TauFactor {peer["version"]}, at its defaults on both cores, takes {span(peer["seconds"])} and
{size(peer)} for the whole volume. Our first call takes
{times(whole["seconds"][0] / peer["seconds"])} that time. Its one number, {peer["value"]:.4f}, is
{1 - peer["value"] / whole["ends"][0]:.1%} below the lower bound.
From 64³ to 256³, the second call's time grows like the voxel count to the power {slope:.2f}.

With 96³ voxels on four simulated devices, XLA gives each {four["each"] / one["each"]:.1%} of the
memory that one device needs. At a tolerance of 1e-6 the bounds differ from those on one by
{apart:.0e}."""


def sweeps():
    r = load("large_sweeps")
    cases = (("1e6", 1, "one"), ("1e6", 2, "both"), ("1e7", 2, "tenfold"))
    rows = [
        [n, cores, f"{r[key]['rate']:,.0f}", size(r[key]), span(r[key]["first"])]
        for n, cores, key in cases
    ]
    hours = 1e9 / r["tenfold"]["rate"] / 3600
    return f"""## Sweeps

`MM(7)` with dc/df into a store, with a device for each core as on the command line.

{table(["Points", "Cores", "Points a second", "Memory", "To the first chunk"], rows)}

Two cores give {times(r["both"]["rate"] / r["one"]["rate"])} the rate of one. In one process, the
sweep runs at {times(r["beside"]["rate"] / r["beside"]["bare"])} the rate of a bare jitted `vmap`.

On paper, 1e9 such cells take {hours:.1f} hours on these two cores, in the same memory.
At 73 bytes a point they fill 73 GB before compression, in about 15,000 chunks of 10 files.
A hundred cores would take {hours * 60 / 50:.0f} minutes if the rate scaled, and the one process
that writes the store would have to take {73e3 / (hours * 3600 / 50):.0f} MB a second.
That was not run."""


def design():
    lens, runs = load("lens_batch"), sorted(load("topology")["runs"], key=lambda run: run["seed"])
    rows = [[run["seed"], f"{run['below']:.2%}", span(run["seconds"])] for run in runs]
    return f"""## Design

A batch of 1,000 lens cells takes {span(lens["batch"])} a cell. One by one they take
{span(lens["single"])}, which is {times(lens["single"] / lens["batch"])} as long.

`examples/stiffest.py` maximises the lower bound on 96² pixels, with moduli 1 and 10 in equal parts
and three starts. The last seed's time includes compiling.

{table(["Seed", "Guaranteed modulus below the Hashin-Shtrikman bound", "Time"], rows)}"""


def start_up():
    r = load("start_up")
    rows = [
        [name, span(t), times(t / r["seconds"]["import jax"])] for name, t in r["seconds"].items()
    ]
    return f"""## Start-up

{table(["A new process", "Time", "Against `import jax`"], rows)}

The first run on nested circles, with an empty cache, took {span(r["first"])}."""


def padding():
    waste = load("padding")["waste"]
    rows = [[n, *(f"{share:.1%}" for share in shares.values())] for n, shares in waste.items()]
    return f"""## Padding

The share of all solves that only fill a batch, for 1,001 × 203 points on simulated devices.

{table(["Devices", *(f"Chunks: {size}" for size in waste["6"])], rows)}"""


def refusals():
    r = load("refusals")
    rows = [[f"`{name}`", f"{max(extra, 0):.1f} s"] for name, extra in r["extra"].items()]
    return f"""## Refusals

`jaxbounds bounds` under `ulimit -v 4000000`, on the files of `tests/oversize.py`. The cell files
have 32 MiB and the lists 256 MiB; 8192² pixels are within the limit, but not within the cap. The
time is that beyond start-up, which is the {span(r["start"])} taken to report a missing file.

{table(["File", "Refused after"], rows)}"""


SECTIONS = {
    "Fitted beside finite elements": fitted,
    "Meshed beside finite elements": meshed,
    "Elasticity": elasticity,
    "Elastic holes": holes,
    "The paper's methods, tuned and literal": paper,
    "Cost as N grows": growth,
    "Pictures": pictures,
    "Volumes": volumes,
    "Budgets": budgets,
    "Sweeps": sweeps,
    "Padding": padding,
    "Design": design,
    "Refusals": refusals,
    "Start-up": start_up,
}


def section(title, page):
    """Written anew if its benchmarks have run here, and else as the page has it."""
    try:
        return f"{SECTIONS[title]().strip()}\n\n{machine()}"
    except FileNotFoundError:
        return "## " + next(part for part in page.split("\n## ") if part.startswith(title)).strip()


if __name__ == "__main__":
    path = ROOT / "docs/benchmarks.md"
    old = path.read_text(encoding="utf-8")
    page = "\n\n".join([introduction(), *(section(title, old) for title in SECTIONS)]) + "\n"
    path.write_text(page, encoding="utf-8")
    print(page)

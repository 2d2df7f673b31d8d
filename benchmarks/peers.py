"""The same bounds by finite elements in NGSolve: a primal and a dual solve."""

import math
from contextlib import nullcontext

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh

ng.ngsglobals.msg_level = 0


def _threads(count):
    ng.SetNumThreads(count)
    return ng.TaskManager() if count > 1 else nullcontext()


def _quarter(shape, f, maxh, layers):
    """A quarter of the cell, with the inclusion as domain 2."""
    geometry = SplineGeometry()
    r = math.sqrt(f / math.pi) if shape == "circles" else math.sqrt(f) / 2
    places = [(0, 0), (r, 0), (0.5, 0), (0.5, 0.5), (0, 0.5), (0, r)]
    o, a, b, c, d, e = (geometry.AppendPoint(*place) for place in places)
    corner = geometry.AppendPoint(r, r, hpref=int(layers > 0))
    rim = [
        (o, a, 2, "free"),
        (a, b, 1, "free"),
        (b, c, 1, "right"),
        (c, d, 1, "free"),
        (d, e, 1, "left"),
        (e, o, 2, "left"),
    ]
    for start, end, domain, name in rim:
        geometry.Append(["line", start, end], leftdomain=domain, rightdomain=0, bc=name)
    arc = [["spline3", a, corner, e]]
    for curve in arc if shape == "circles" else [["line", a, corner], ["line", corner, e]]:
        geometry.Append(curve, leftdomain=2, rightdomain=1, bc="interface")
    return ng.Mesh(geometry.GenerateMesh(maxh=maxh, optsteps2d=0, curvaturesafety=1))


def nested(shape, f, moduli, order, maxh, layers=0, threads=1):
    """The lower and upper modulus of one square or disk."""
    with _threads(threads):
        mesh = _quarter(shape, f, maxh, layers)
        if shape == "circles":
            mesh.Curve(order)
        else:
            mesh.RefineHP(layers, 0.15)
        space = ng.H1(mesh, order=order, dirichlet="left|right")
        u, v = space.TnT()
        field = ng.GridFunction(space)

        def energy(values):
            form = ng.BilinearForm(space, symmetric=True, condense=True)
            form += ng.CoefficientFunction(values) * ng.grad(u) * ng.grad(v) * ng.dx
            form.Assemble()
            field.Set(1, definedon=mesh.Boundaries("right"))
            inverse = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
            field.vec.data -= inverse * (form.mat * field.vec).Evaluate()
            return ng.InnerProduct((form.mat * field.vec).Evaluate(), field.vec)

        return 1 / energy([1 / mu for mu in moduli]), energy(list(moduli))


def pixels(mu, order=2, threads=2):
    """The lower and upper tensor, with one element for each pixel."""
    with _threads(threads):
        mesh = MakeStructured2DMesh(
            True, nx=mu.shape[0], ny=mu.shape[1], periodic_x=True, periodic_y=True
        )
        space = ng.Periodic(ng.H1(mesh, order=order))
        u, v = space.TnT()
        unknown = ng.BitArray(space.FreeDofs())
        unknown[next(k for k in range(len(unknown)) if unknown[k])] = False

        def upper(values):
            weight = ng.VoxelCoefficient(
                (0, 0), (1, 1), np.ascontiguousarray(values.T), linear=False
            )
            form = ng.BilinearForm(
                weight * ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True
            ).Assemble()
            loads = [ng.LinearForm(weight * ng.grad(v)[k] * ng.dx).Assemble().vec for k in (0, 1)]
            inverse = form.mat.Inverse(unknown, inverse="sparsecholesky")
            fields = [(inverse * load).Evaluate() for load in loads]
            return values.mean() * np.eye(2) - [
                [ng.InnerProduct(a, b) for a in loads] for b in fields
            ]

        dual = upper(1 / mu)
        return dual / np.linalg.det(dual), upper(mu)

"""Finite elements of high order on a mesh: bases, DOF maps, assembly, solvers and indicators."""

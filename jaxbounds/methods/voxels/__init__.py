"""Bounds for `Voxels`: a conforming potential above, and a flux without sources below.

Lengths are counted in voxels. A load is the rise of the mean field over one voxel along each axis,
and a voxel's energy is `mu Σ weights[a] (∂u/∂a)²`. Arrays end in the three axes of the grid.
"""

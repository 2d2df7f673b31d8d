"""From outlines to curved elements on the torus, and their morph onto a cell that has moved.

A mesh is made on the host: `crossings` finds where outlines meet or nearly do, `segments` cuts them
into boundary segments, `delaunay` and `fill` triangulate, `regions` assigns phases, and `elements`
sorts the triangles into kinds. `build` repeats that until every element is sound.

Every outline is in the mesh, also where it is painted over. So if no element folds, the elements
tile the torus once and each lies in one phase. That test, in `folds`, is all that a bound rests on,
and it holds as well for another cell whose curves the mesh has been moved onto, by `morph`.
"""

"""From outlines to curved elements on the torus, and how those follow a cell that moves.

A mesh is made on the host, in these steps: `crossings` finds where outlines meet or nearly do,
`marks` cuts them into pieces, `delaunay` and `fill` triangulate, `regions` paints, and `elements`
sorts the triangles into kinds. `build` repeats that until every element is sound.

Every outline is in the mesh, also where it is painted over. So if no element folds, the elements
tile the torus once and each lies in one phase. That test, in `folds`, is all that a bound rests on,
and it holds as well for another cell whose curves the mesh has been moved onto, by `follow`.
"""

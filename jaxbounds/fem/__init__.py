"""Finite elements of high order on a mesh. `solve` is the way in.

Elements:     `elements` (reference elements and quadrature), `singular_basis` (for corners).
DOF maps:     `dof_map` (global numbering), `blocks` (local to global), `space` (the whole space).
Constraints:  `rigid_bodies`. For holes, `weak_symmetry`, `symmetry_correction` and `korn`.
Assembly:     `assembly` (the `Case` protocol), `scalar_forms`, `matrix_forms`, `matrix_integrals`.
Solvers:      `host_solver` and `traced_solver` do static condensation, and then assemble and
              factorise the global matrix, by SciPy or by `multifrontal`. `costs` estimates them.
Results:      `error_indicators`, `sensitivities`, `contact_derivatives`.
"""

"""The kernels of `Fitted` for circles and ellipses: multipoles, plane waves and boundary forces."""

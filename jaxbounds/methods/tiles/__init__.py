"""The kernels of `Fitted` for upright rectangles: edge modes on the grid that they make."""

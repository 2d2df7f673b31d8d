"""The kernels of `Fitted` for pictures: edge modes on pixels, solved by conjugate gradients."""

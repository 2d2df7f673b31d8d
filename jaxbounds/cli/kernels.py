"""The released home of `cached_bounds`."""

from jaxbounds.kernels import cached_bounds

__all__ = ["cached_bounds"]

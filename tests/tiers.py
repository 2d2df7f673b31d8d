import pytest


def thorough(*values):
    """A case that CI runs, and `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.thorough)

"""The search finds a fault that is put in its way."""

import numpy as np

import jaxbounds as jb
from soak import cells, elastic
from soak.search import Family, Known, Route


def test_a_wrong_route_is_counted_and_its_cell_is_shrunk():
    def search(known):
        routes = [Known(known), Route(cells.band, jb.PWE(0))]
        return Family("bands", 1, cells.bands, routes).search(100_000, seed=0)

    def wrong(p):
        return cells.laminate(p) * np.where(p["width"] > 0.5, 1 + 1e-9, 1)[:, None, None]

    right, caught = search(cells.laminate), search(wrong)
    assert right.counts["cells"] == 100 and not right.counts["misses"] and not right.example
    assert caught.counts["misses"] > 10 and caught.example.startswith("misses in bands:\nwidth = ")
    assert len(caught.example.splitlines()[1]) < len("width = 0.12345")


def test_a_wrong_elastic_route_is_counted():
    def search(factor):
        closed = elastic.Closed(lambda p, physics: factor * elastic.hills_tensor(p, physics), 1e-13)
        routes = [closed, elastic.Closed(elastic.hills_tensor, 1e-13)]
        return elastic.Family("Hill", 1, "plane strain", elastic.draw_hill, routes).search(
            50_000, 0
        )

    assert not search(1).example and search(1 + 1e-9).counts["misses"] == 50


def test_a_reference_that_fails_is_counted_and_fails_the_family():
    def failing(p):
        return cells.laminate(p) * np.where(p["width"] > 0.5, np.nan, 1)[:, None, None]

    routes = [Known(failing), Route(cells.band, jb.PWE(0))]
    found = Family("bands", 1, cells.bands, routes).search(100_000, seed=0).judged()
    assert found.counts["unchecked"] > 30 and "had no reference" in found.example
    assert not found.counts["misses"]

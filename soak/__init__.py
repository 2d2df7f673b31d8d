"""A search for wrong bounds and wrong slopes, on seeded random cells that aim at the edges.

It uses the released interface alone, so that it can be run against any version.
"""

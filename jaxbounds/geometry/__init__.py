"""Lattices, shapes and cells, and their exact description in lattice coordinates."""

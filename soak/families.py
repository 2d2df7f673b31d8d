"""All the families by name, for the processes that search them."""

import jax

from soak import cells, elastic, kills, lattices, overlaps, slopes, volumes, waves

KINDS = lattices, overlaps, volumes, elastic, cells, waves, slopes, kills
FAMILIES = {family.name: family for kind in KINDS for family in kind.FAMILIES}


def run(name, count, seed):
    jax.config.update("jax_enable_x64", True)
    return FAMILIES[name].search(count, seed).judged()

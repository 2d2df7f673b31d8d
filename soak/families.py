"""All the families by name, for the processes that search them."""

import jax

from soak import cells, elastic, kills, overlaps, slopes, volumes

KINDS = overlaps, volumes, elastic, cells, slopes, kills
FAMILIES = {family.name: family for kind in KINDS for family in kind.FAMILIES}


def run(name, count, seed):
    jax.config.update("jax_enable_x64", True)
    return FAMILIES[name].search(count, seed)

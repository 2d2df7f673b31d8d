"""All the families by name, for the processes that search them."""

import jax

from soak import cells, kills, slopes

FAMILIES = {family.name: family for family in [*cells.FAMILIES, *slopes.FAMILIES, *kills.FAMILIES]}


def run(name, count, seed):
    jax.config.update("jax_enable_x64", True)
    return FAMILIES[name].search(count, seed)

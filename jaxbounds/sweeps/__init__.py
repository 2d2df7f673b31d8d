"""Sweeps of many cells, with a store that survives a crash. Needs the `sweep` extra."""

try:
    from jaxbounds.sweeps.exports import export
    from jaxbounds.sweeps.run import sweep
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'sweeps need {error.name}. In the project\'s folder, run: pip install ".[sweep]"'
    ) from error

__all__ = ["export", "sweep"]

"""Kill a sweep at random moments. Each store must then resume to that of an unbroken run."""

import multiprocessing
import os
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

import jaxbounds as jb
from soak.search import Outcome

GRID = {"f": np.linspace(-0.1, 1, 60), "mu": np.array([0, 0.1, 3, 80, np.inf])}


def squares(f, mu):
    return jb.nested_squares(f, [jb.Material(1), jb.Material(mu)])


def sweep(store):
    return jb.sweep(squares, GRID, jb.PWE(1), ["f"], store, chunk_size=25, progress=False).load()


def victim(folder, store, pipe):
    """Compile first, so that the moments are spread over the life of the store."""
    jax.config.update("jax_enable_x64", True)
    jb.use_cache(folder / "cache")
    sweep(Path(tempfile.mkdtemp(dir=folder)) / "run.zarr")
    pipe.send(time.monotonic())
    sweep(store)
    pipe.send(time.monotonic())
    time.sleep(60)


@dataclass
class Kills:
    """`weight` is the number of kills for a thousand cells of the soak."""

    name: str
    weight: float

    def search(self, cells, seed):
        rng, outcome, start = np.random.default_rng(seed), Outcome(self.name), time.monotonic()
        context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
        context.set_forkserver_preload(["soak.kills", "jaxbounds.sweeps"])

        def run(folder, store, delay):
            """Kill a run after the delay. With none, wait for its end, and say how long it took."""
            ours, theirs = context.Pipe()
            process = context.Process(target=victim, args=(folder, store, theirs))
            process.start()
            theirs.close()
            began = ours.recv()
            time.sleep(delay or 0)
            took = ours.recv() - began if delay is None else delay
            process.kill()
            process.join()
            return took

        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            length = run(folder, folder / "unbroken.zarr", None)
            unbroken, store = sweep(folder / "unbroken.zarr"), folder / "run.zarr"
            for kill in range(max(2, round(cells * self.weight / 1000))):
                delay = rng.uniform(0, length)
                run(folder, store, delay)
                # Every third store goes on to be killed again as it resumes.
                resumed = folder / "copy.zarr" if kill % 3 == 0 else store
                if resumed != store and store.exists():
                    shutil.copytree(store, resumed)
                outcome.counts["kills"] += 1
                if not sweep(resumed).identical(unbroken):
                    outcome.counts["misses"] += 1
                    outcome.example = (
                        f"a store differs after a kill at {delay / length:.1%} of a run"
                    )
                shutil.rmtree(resumed)
        outcome.counts["seconds"] = round(time.monotonic() - start)
        return outcome


FAMILIES = [Kills("killed sweeps", 0.1)]

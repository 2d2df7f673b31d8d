"""Input that is past a limit is refused before it is parsed. The benchmarks time that."""

import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w

import jaxbounds as jb
from jaxbounds import memory
from jaxbounds.io import grids, oversize
from tests.oversize import FILES


@pytest.mark.parametrize("name", [name for name in FILES if name.endswith((".toml", ".json"))])
def test_long_cell_files(name, tmp_path, monkeypatch):
    FILES[name](path := tmp_path / name, 2**18)
    for module in (tomllib, json):
        monkeypatch.setattr(module, "loads", pytest.fail)
    with pytest.raises(ValueError, match="limit of"):
        jb.load_job(path)


def test_a_long_file_within_the_limits_means_what_tomllib_says():
    mu = np.random.default_rng(0).normal(size=(90, 90)).tolist()
    shape = '[[shapes]]\nkind = "circle"\nmaterial = "a"\n# [[shapes]] material = 1\n'
    for rows in (tomli_w.dumps({"mu": mu}), f"mu = {json.dumps(mu)}\n", f"mu = {[*mu, np.inf]}\n"):
        for after in ("", "[method]\n", "\n[[shapes]]\n", "rho = [[1], [2]]\n", "ne = 1\n"):
            text = f"{shape * 499}[pixels]\n{rows}{after}"
            oversize.refuse_excess(text)
            assert oversize.parse_toml(text) == tomllib.loads(text)
    with pytest.raises(ValueError, match=f"line {text.count(chr(10)) + 1}"):
        oversize.parse_toml(text + "oops\n")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_grids_at_the_limit_and_past_it(newline, tmp_path, monkeypatch):
    def read(lines):
        (path := tmp_path / "a.csv").write_text(newline.join(lines), newline="")
        return grids.read_grid(path, 40 * 40)

    header, rows = "," + ",".join(map(str, range(40))), [f"{k}" + ",0" * 40 for k in range(41)]
    assert read(["a title", header, *rows[:40], "# the end", ",,", ""]).shape == (40, 40)
    monkeypatch.setattr(grids._GridLayout, "rows", pytest.fail)
    for lines in ([header, *rows], ["1"] * 1601, ["1 " * 1602]):
        with pytest.raises(ValueError, match="limit of 1,600"):
            read(lines)


def test_the_cap_of_a_control_group(tmp_path):
    for version, line, file in (
        ("2", "0::/job/step", "job/memory.max"),
        ("1", "4:cpu:/x\n7:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ):
        files = {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "4000\n"}
        for name, text in (files | {"sys/fs/cgroup/job/step/memory.max": "max\n"}).items():
            (path := tmp_path / version / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        assert memory.group_limit(tmp_path / version) == 4000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_picture_that_is_too_large_for_the_cap_gets_one_message(tmp_path):
    FILES["8192².png"](path := tmp_path / "a.png")
    command = [sys.executable, "-m", "jaxbounds", "bounds", path, "--quantity", "mu"]
    capped = ["sh", "-c", 'ulimit -v 4000000 && exec "$@"', "sh", *command]
    done = subprocess.run(capped, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "GB of memory" in done.stderr

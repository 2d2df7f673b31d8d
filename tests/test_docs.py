"""Run the code blocks of the README and the manual, and compare what they print."""

import re
import shlex
import subprocess
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import jaxbounds as jb
from docs import make_api
from examples import demo
from jaxbounds.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def run_shell(code):
    for line in code.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "make":  # Running these would run this suite, so make only plans them.
            subprocess.run(["make", "-n", *arguments], cwd=ROOT, check=True, capture_output=True)
            continue
        assert program == "jaxbounds"
        with pytest.raises(SystemExit) as ended:
            main(arguments)
        assert ended.value.code == 0


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```" in p.read_text("utf-8") and p != make_api.PAGE],
    ids=lambda p: p.name,
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXBOUNDS_CACHE", "")
    Path("examples").symlink_to(ROOT / "examples")
    names, printed = {}, ""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "text":
            assert printed == code
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path("cell.toml").write_text(code)
            job = jb.load_job("cell.toml")
            assert job.cell(**{name: values[-1] for name, values in job.grid().items()}).shapes
        else:
            assert language == "sh"
            run_shell(code)
        printed = capsys.readouterr().out


def test_the_api_page_is_up_to_date():
    is_current = make_api.PAGE.read_text("utf-8") == make_api.render()
    assert is_current, "docs/api.md differs from the docstrings: run python docs/make_api.py"


def test_the_api_page_lists_every_public_name_by_a_path_that_imports():
    page = make_api.render()
    for module, name in re.findall(r"^from (\S+) import (\w+)$", page, re.M):
        assert hasattr(import_module(module), name)
    listed = set(re.findall(r"^### jb\.(\w+)$", page, re.M))
    assert set(dir(jb)) == listed | {*make_api.SUBMODULES, "__version__"}


@pytest.mark.thorough
def test_demo(tmp_path):
    speeds, slopes = demo.main(tmp_path, points=38)
    assert speeds.gap.max() < 1e-4 and (tmp_path / "demo.png").exists()
    middle = slice(8, 28)
    assert np.allclose(np.gradient(speeds.mid, 0.02)[middle], slopes[middle], rtol=0.01, atol=2)


def test_the_example_file_in_json():
    shape = jb.load_cell(ROOT / "examples/files/ellipse.json").shapes[0]
    assert shape.angle == pytest.approx(np.pi / 6)

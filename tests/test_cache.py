import shutil
import subprocess
import sys
from pathlib import Path

import jaxbounds

PROGRAM = """
import sys
import jax
import jaxbounds as jb

jax.config.update("jax_enable_x64", True)
jb.use_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))


def upper(f):
    cell = jb.nested_squares(f, [jb.Material(1), jb.Material(5)])
    return jb.bounds(cell, jb.PWE(0)).modulus().upper


print(round(float(upper(float(sys.argv[2]))), 9), round(float(jax.jit(upper)(0.5)), 9))
print(sum(event.endswith("cache_misses") for event in events))
"""


def run(cache, f, program=PROGRAM, **options):
    command = [sys.executable, "-c", program, cache, f]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


def test_a_second_program_compiles_nothing_and_says_nothing_even_after_damage(tmp_path):
    first, second = run(tmp_path, "0.25"), run(tmp_path, "0.75")
    assert first.stdout.split()[:2] == ["2.0", "3.0"] and int(first.stdout.split()[2]) > 0
    assert (second.stdout, second.stderr) == ("4.0 3.0\n0\n", "")
    assert len(list((tmp_path / "kernels").iterdir())) == 1

    entries = {path: path.read_bytes()[:99] for path in tmp_path.glob("xla-*/jit_upper*-cache")}
    for path, start in entries.items():
        path.write_bytes(start)
    third = run(tmp_path, "0.75")
    assert (third.stdout, third.stderr) == ("4.0 3.0\n1\n", "")
    assert entries and all(path.stat().st_size > 99 for path in entries)


def test_a_kernel_is_not_kept_if_the_sources_change_under_it(tmp_path):
    shutil.copytree(Path(jaxbounds.__file__).parent, tmp_path / "jaxbounds")
    edit = 'jb.bounds; open(jb.__file__.replace("__init__", "solve"), "a").write("# new")\n'
    program = PROGRAM.replace("events = []\n", f"events = []\n{edit}").partition("print(")[0]
    assert run("cache", "", program + "print(upper(0.25).round(9))", cwd=tmp_path).stdout == "2.0\n"
    assert not list(tmp_path.glob("cache/kernels/*"))


FOLDERS = """
import sys, jax, jaxbounds as jb
from pathlib import Path

for folder in ("first", "second", "third"):
    if folder == "third":
        jax.config.update("jax_compilation_cache_dir", f"{sys.argv[1]}/mine/xla")
    jb.use_cache(f"{sys.argv[1]}/{folder}")
    print(Path(jax.config.jax_compilation_cache_dir).parent.name)
"""


def test_a_folder_that_was_set_through_jax_stays(tmp_path):
    assert run(tmp_path, "", FOLDERS).stdout.split() == ["first", "second", "mine"]

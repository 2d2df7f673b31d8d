import subprocess
import sys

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


def test_a_second_program_compiles_nothing_and_says_nothing(tmp_path):
    first, second = (
        subprocess.run([sys.executable, "-c", PROGRAM, tmp_path, f], capture_output=True, text=True)
        for f in ("0.25", "0.75")
    )
    assert first.stdout.split()[:2] == ["2.0", "3.0"] and int(first.stdout.split()[2]) > 0
    assert (second.stdout, second.stderr) == ("4.0 3.0\n0\n", "")
    assert len(list((tmp_path / "kernels").iterdir())) == 1

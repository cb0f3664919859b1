import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sweep_stim
from sweep_stim._base.jit import jit, jit_in_place
from sweep_stim._base.ragged import Ragged

KERNEL = """
from sweep_stim._base.jit import jit
from sweep_stim.middle import scaled

@jit
def kernel(x):
    return scaled(x)
"""
MIDDLE = """
from sweep_stim import (
    constants,
)
from sweep_stim._base.jit import jit

@jit
def scaled(x):
    return x * constants.FACTOR
"""


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_indirectly_changes(tmp_path):
    package = tmp_path / "sweep_stim"
    shutil.copytree(Path(sweep_stim.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "outer.py").write_text(KERNEL)
    (package / "middle.py").write_text(MIDDLE)

    def value_and_cache_hits(factor):
        (package / "constants.py").write_text(f"FACTOR = {factor}\n")
        script = "from sweep_stim.outer import kernel; print(kernel(1), len(kernel.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-Bc", script], cwd=tmp_path, env=environment).split()

    assert [value_and_cache_hits(factor) for factor in (2, 2, 3)] == [[b"2", b"0"], [b"2", b"1"], [b"3", b"0"]]


def test_stored_kernels_load_without_numbas_library_of_functions():
    script = """
import sys
from sweep_stim._base.ragged import Ragged
assert Ragged.from_lists([[2, 1, 2]]).mod2().lists() == [[1]] and "numba.np.linalg" not in sys.modules
"""
    assert Ragged.from_lists([[3]]).mod2().lists() == [[3]]  # This stores the kernel.
    subprocess.run([sys.executable, "-c", script], check=True)


def test_kernels_run_where_no_cache_can_be_written():
    script = """
import numba.core.caching as caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from sweep_stim._base.ragged import Ragged, _cancel
import sys; sys.stderr.isatty = lambda: True
assert Ragged.from_lists([[2, 1, 2]]).mod2().lists() == [[1]] and _cancel.stats.cache_path is None
"""
    said = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stderr
    assert "every run will wait: set NUMBA_CACHE_DIR" in said


WORKER = """
import sys, time
from pathlib import Path
from sweep_stim._base.jit import jit

@jit
def double(x):
    return 2 * x

@jit
def triple(x):
    return 3 * x

sys.stderr.isatty = lambda: True
Path(f"ready{sys.argv[1]}").touch()
while len(list(Path().glob("ready*"))) < 2:
    time.sleep(0.005)
assert (double(1), triple(1)) == (2, 3)
print(len(double.stats.cache_misses) + len(triple.stats.cache_misses))
"""


def test_workers_that_start_together_compile_each_kernel_once_and_say_so_once(tmp_path):
    (tmp_path / "worker.py").write_text(WORKER)
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "cwd": tmp_path, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    workers = [subprocess.Popen([sys.executable, "worker.py", name], **options, **pipes) for name in "ab"]
    compiled, said = zip(*(worker.communicate(timeout=100) for worker in workers), strict=True)
    assert sum(map(int, compiled)) == 2
    (notice,) = "".join(said).splitlines()
    assert "compiling" in notice and "happens once" in notice


def test_a_function_that_kernels_call_is_compiled_once_and_still_raises(capsys):
    @jit
    def quotient(a, b=2):
        return a // b

    @jit_in_place
    def both(x):
        return quotient(8, b=x) + quotient(9, 3) + quotient(x, 1)

    assert (both(2), quotient(8)) == (9, 4)
    with pytest.raises(ZeroDivisionError):
        both(0)
    assert len(quotient._subroutine.overloads) <= 1  # It is 0 if `both` came from the cache.
    assert capsys.readouterr().err == ""  # Nobody watches a pipe.

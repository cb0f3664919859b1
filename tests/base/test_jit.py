import os
import shutil
import subprocess
import sys
from pathlib import Path

import sweep_stim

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


def test_kernels_run_where_no_cache_can_be_written():
    script = """
import numba.core.caching as caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from sweep_stim._base.ragged import Ragged, _cancel
assert Ragged.from_lists([[2, 1, 2]]).mod2().lists() == [[1]] and _cancel.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)

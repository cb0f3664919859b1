import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sweep_stim
from sweep_stim._base import jit
from sweep_stim._base.jit import jit_in_place

KERNEL = """
from sweep_stim._base.jit import jit_in_place
from sweep_stim.middle import scaled

@jit_in_place
def kernel(x):
    return scaled(x)
"""
MIDDLE = """
from sweep_stim import (
    constants,
)
from sweep_stim._base.jit import jit_in_place

@jit_in_place
def scaled(x):
    return x * constants.FACTOR
"""
CALL = "from sweep_stim.outer import kernel; print(kernel(1), len(kernel.stats.cache_hits))"
MISS, HIT = 0, 1


class Installation:
    """A copy of the package with one more kernel, which returns a constant from a file that it imports indirectly."""

    def __init__(self, folder):
        self.folder, self.package, self.cache = folder, folder / "sweep_stim", folder / "cache"
        shutil.copytree(Path(sweep_stim.__file__).parent, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        (self.package / "outer.py").write_text(KERNEL)
        (self.package / "middle.py").write_text(MIDDLE)
        self.upgrade(2)

    def upgrade(self, factor):
        (self.package / "constants.py").write_text(f"FACTOR = {factor}\n")

    def start(self, before="", **variables):
        return subprocess.Popen(
            [sys.executable, "-Bc", f"{before}\n{CALL}"],
            cwd=self.folder,
            env=os.environ | {"NUMBA_CACHE_DIR": str(self.cache)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, before="", **variables):
        """The kernel's value in a new process, and whether its code came from the cache."""
        process = self.start(before, **variables)
        printed, self.said = process.communicate()
        assert process.returncode == 0, self.said
        return tuple(map(int, printed.split()))

    def files(self):
        return [path for path in self.cache.rglob("*") if path.is_file()]


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


def test_a_kernel_is_compiled_again_when_anything_that_its_code_depends_on_changes(installed):
    assert [installed.run(), installed.run()] == [(2, MISS), (2, HIT)]
    assert installed.run(NUMBA_CPU_NAME="generic") == (2, MISS)
    assert installed.run(NUMBA_BOUNDSCHECK="1") == (2, MISS)
    installed.upgrade(3)
    assert installed.run() == (3, MISS)


@pytest.mark.skipif(sys.platform == "win32", reason="A limit on the size of files stands for the full disk.")
def test_a_full_disk_after_an_upgrade_neither_stops_the_run_nor_brings_the_old_kernel_back(installed):
    installed.run()
    installed.upgrade(3)
    assert installed.run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))") == (3, MISS)
    assert [installed.run(), installed.run()] == [(3, MISS), (3, HIT)]


def test_an_upgrade_under_a_running_process_does_not_store_old_code_as_new(installed):
    upgrade = "import time, sweep_stim._base, sweep_stim.constants as c; time.sleep(0.05)\n"
    upgrade += "with open(c.__file__, 'w') as file: file.write('FACTOR = 3')"
    assert [installed.run(upgrade), installed.run()] == [(2, MISS), (3, MISS)]


def test_a_damaged_file_is_a_miss_and_is_replaced(installed):
    installed.run()
    for damage in (
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:1000] + bytes([data[1000] ^ 1]) + data[1001:],
    ):
        for path in installed.files():
            path.write_bytes(damage(path.read_bytes()))
        assert installed.run() == (2, MISS)
    assert installed.run() == (2, HIT)


def test_old_code_under_a_new_name_is_a_miss(installed):
    installed.run()
    (old,) = installed.cache.rglob("kernel-*")
    installed.upgrade(3)
    installed.run()
    (new,) = set(installed.cache.rglob("kernel-*")) - {old}
    old.replace(new)
    assert installed.run() == (3, MISS)


def test_kernels_run_where_no_cache_can_be_written(installed):
    read_only = """
import os, sys
def refuse(*arguments, **keywords): raise PermissionError
os.makedirs, sys.stderr.isatty = refuse, lambda: True
"""
    assert installed.run(read_only) == (2, MISS)
    assert "every run will wait: set NUMBA_CACHE_DIR" in installed.said


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce",
        "del numba.core.caching.FunctionCache, numba.core.caching.IndexDataCacheFile, numba.core.serialize.dumps",
        "numba.core.caching.NullCache.__setattr__ = None",
    ],
)
def test_kernels_run_on_a_numba_whose_private_parts_differ(installed, change):
    assert installed.run(f"import numba; numba.njit(lambda: 0)(); {change}") == (2, MISS)


def test_workers_that_start_together_leave_a_good_cache_and_a_later_one_repeats_no_notice(installed):
    watched = "import sys; sys.stderr.isatty = lambda: True"
    workers = [installed.start(watched) for _ in range(2)]
    printed, said = zip(*(worker.communicate() for worker in workers), strict=True)
    assert [each.split()[0] for each in printed] == ["2", "2"]
    assert "compiling its kernels" in "".join(said)
    assert installed.run() == (2, HIT)
    installed.upgrade(3)
    for marker in installed.cache.rglob("last-compile"):
        marker.touch()
    assert (installed.run(watched), installed.said) == ((3, MISS), "")


def test_old_kernels_do_not_pile_up(installed):
    installed.run()
    folder = installed.files()[0].parent
    for age in range(1, 4):
        with (folder / f"old-{age}.kernel").open("wb") as file:
            file.truncate(jit._MAX_BYTES * 2 // 5)
        os.utime(file.name, (1e9 - age, 1e9 - age))
    installed.upgrade(3)
    installed.run()
    assert sorted(path.stem for path in folder.glob("old-*")) == ["old-1", "old-2"]


def test_running_uncompiled_is_refused():
    script = "import stim, sweep_stim; sweep_stim.compile_decoder_for_dem(stim.DetectorErrorModel('error(0.1) D300'))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert "ValueError: NUMBA_DISABLE_JIT is set" in result.stderr


def test_closures_keep_their_own_values_and_still_raise(capsys):
    def dividing(numerator):
        @jit_in_place
        def quotient(x):
            return numerator // x

        @jit_in_place
        def twice(x):
            return 2 * quotient(x)

        return twice

    assert (dividing(8)(2), dividing(12)(2)) == (8, 12)
    with pytest.raises(ZeroDivisionError):
        dividing(8)(0)
    assert capsys.readouterr().err == ""  # Nobody watches a pipe.

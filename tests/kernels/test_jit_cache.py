"""JIT cache invalidation, the compilation notice, and `hitspark compile`."""

import os
import shutil
import subprocess
import sys
import time

import numba
import pytest

from hitspark import compile_notice
from hitspark.kernels import jit, jit_cache
from hitspark.runners.protocol import run_tasks
from hitspark.runners.spark import SparkRunner
from tests.support.processes import ROOT

KERNEL_SCRIPT = """
import numpy
from hitspark.kernels.random_probes import add_random_currents
from hitspark.kernels.csr import Csr
total = numpy.zeros((2, 8))
rows = Csr(numpy.arange(3), numpy.array([1, 0]), numpy.empty(0))
add_random_currents(rows, 0, numpy.uint64(5), total)
print(total[0], sum(add_random_currents.stats.cache_hits.values()))
"""


@pytest.mark.processes
@pytest.mark.long
def test_changing_kernel_invalidates_its_callers(tmp_path):
    def run_kernel():
        environment = {
            name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"
        }
        stdout = subprocess.check_output(
            [sys.executable, "-c", KERNEL_SCRIPT], cwd=tmp_path, env=environment
        )
        return stdout[:-2], int(stdout[-2:])

    ignored = shutil.ignore_patterns("__pycache__")
    kernels = shutil.copytree(ROOT / "hitspark", tmp_path / "hitspark", ignore=ignored) / "kernels"
    before, _ = run_kernel()
    assert run_kernel() == (before, 1)
    old_cache_files, source = set(kernels.rglob("*.nb?")), (kernels / "hashing.py").read_text()
    (kernels / "hashing.py").write_text(source.replace("0xBF58", "0xBF59"))
    after, cache_hits = run_kernel()
    assert (after != before, cache_hits) == (True, 0)
    assert old_cache_files
    assert not old_cache_files & set(kernels.rglob("*.nb?"))


SIGNATURES = (numba.int64,), (numba.float64,)


def double_number(number):
    return 2 * number


def load_cached_signatures():
    """Return the signature of the machine code that a new process gets for each of SIGNATURES."""
    kernel = jit.compile_kernel(double_number)
    results = [kernel._cache.load_overload(signature, kernel.targetctx) for signature in SIGNATURES]
    return [result and result.signature.args for result in results]


def test_interleaved_writers_never_pair_a_signature_with_other_code(tmp_path, monkeypatch):
    """A second writer runs just before the first one's rename, and a reader after every rename."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    replace, pending_signatures, snapshots = os.replace, [SIGNATURES[1]], []

    def replace_interleaved(source, destination):
        if pending_signatures:
            jit.compile_kernel(double_number).compile(pending_signatures.pop())
        replace(source, destination)
        snapshots.append(load_cached_signatures())

    monkeypatch.setattr(os, "replace", replace_interleaved)
    jit.compile_kernel(double_number).compile(SIGNATURES[0])
    assert snapshots == [[None, SIGNATURES[1]], list(SIGNATURES)]
    kernel = jit.compile_kernel(double_number)
    assert (kernel(2), kernel(1.25), sum(kernel.stats.cache_hits.values())) == (4, 2.5, 2)


def test_a_cache_file_with_another_signature_is_a_miss(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit_cache._SignatureFiles, "_get_file_name", lambda *_: "shared.nbc")
    for signature in SIGNATURES:
        jit.compile_kernel(double_number).compile(signature)
    assert load_cached_signatures() == [None, SIGNATURES[1]]


NOTICE_SCRIPT = """
import numpy, hitspark.compile_notice
from hitspark.kernels.hashing import hash_rows, hash_strings
hitspark.compile_notice.compile_notice._remaining_seconds = {}
hash_rows(numpy.arange(3)), hash_strings(numpy.arange(2), numpy.zeros(1, numpy.uint8))
"""


@pytest.mark.processes
@pytest.mark.long
def test_notice_is_logged_once_and_only_for_slow_compilation(tmp_path):
    def count_notices(cache, seconds):
        arguments, cache_directory = (
            [sys.executable, "-c", NOTICE_SCRIPT.format(seconds)],
            str(tmp_path / cache),
        )
        process = subprocess.run(
            arguments, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache_directory}
        )
        assert process.returncode == 0, process.stderr
        return process.stderr.count(b"compiling for this machine")

    assert [count_notices("a", 1000), count_notices("b", 0), count_notices("b", 0)] == [0, 1, 0]


@pytest.mark.long
def test_driver_logs_notice_when_workers_compile(spark, monkeypatch, caplog):
    def compile_slowly(_):
        from hitspark.compile_notice import compile_notice

        compile_notice.on_timeout()
        time.sleep(1.5)

    caplog.set_level("INFO", "hitspark")
    monkeypatch.setattr(compile_notice.compile_notice, "is_logged", False)
    run_tasks(SparkRunner(spark.sparkContext), range(2), compile_slowly)
    assert caplog.text.count("compiling for this machine") == 1


@pytest.mark.processes
@pytest.mark.long
def test_compile_command_logs_cache_directory_but_no_plan(command):
    exit_code, stdout, stderr = command("compile")
    assert (exit_code, stdout) == (0, "")
    assert stderr.splitlines()[-1].endswith(f", into {jit.get_cache_directory()}")
    assert "plan:" not in stderr


def test_compile_command_requires_writable_cache(command, monkeypatch):
    monkeypatch.setattr(jit.os, "access", lambda *_: False)
    exit_code, _, stderr = command("compile")
    assert (exit_code, "set NUMBA_CACHE_DIR to one" in stderr) == (1, True)


@pytest.mark.processes
def test_zipped_package_shares_cache_across_paths(tmp_path):
    def count_cache_hits(application):
        base = tmp_path / application / "hitspark"
        archive = shutil.make_archive(base, "zip", tmp_path / "code")
        environment = {
            name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"
        }
        environment |= {"PYTHONPATH": archive, "XDG_CACHE_HOME": str(tmp_path)}
        return int(
            subprocess.check_output(
                [sys.executable, "-c", KERNEL_SCRIPT], cwd="/", env=environment
            )[-2:]
        )

    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "hitspark", tmp_path / "code/hitspark", ignore=ignored)
    assert [count_cache_hits("first"), count_cache_hits("second")] == [0, 1]

"""Whatever happens to the disk cache, a kernel compiles again and gives the right answer."""

import shutil

import numba
import pytest

from raysolve.jit import compiler, kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_caches", [])
    return tmp_path / "cache"


def new_kernel():
    """As a new process would make it."""

    def doubled(x):
        return 2 * x

    doubled.__module__ = "raysolve.jit"
    return kernel(doubled)


def compiles(value=3):
    doubled = new_kernel()
    assert repr(doubled(value)) == repr(2 * value)
    return not doubled.stats.cache_hits


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "a hole": lambda content: content[:100] + bytes(50) + content[150:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    assert compiles()
    [file] = folder.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert compiles()
    assert not compiles()


def test_the_code_for_another_signature_is_not_run(folder):
    assert compiles(3)
    assert compiles(0.25)
    for_integers, for_floats = sorted(folder.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert compiles(0.25)


def test_a_folder_may_become_unwritable(folder):
    doubled = new_kernel()
    shutil.rmtree(folder)
    folder.touch()  # even root cannot make a folder where a file is
    assert doubled(3) == 6
    with pytest.raises(OSError, match="cannot write to"):
        compiler.cache_folder()


def test_a_write_may_run_out_of_room(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.rglob("*.nbc"))
    assert compiles()
    assert not compiles()

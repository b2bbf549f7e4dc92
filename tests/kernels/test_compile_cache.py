"""A cached kernel is used again only if it is whole, and was made from the code at hand."""

import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import grimp
import numba
import pytest

import kpdask
from kpdask.kernels.compile_cache import source_files
from kpdask.kernels.jit import kernel

PACKAGE = Path(kpdask.__file__).parent


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def halve(number):
    return number / 2


def first_of(pair):
    return pair.first


def run_afresh(function, argument):
    """As a new process would. Gives the answer, and whether the cache served."""
    compiled = kernel(function)
    return compiled(argument), bool(compiled.stats.cache_hits)


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], flip_a_bit])
def test_a_damaged_entry_is_compiled_again(damage, tmp_path):
    assert run_afresh(halve, 3) == (1.5, False)
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert run_afresh(halve, 3) == (1.5, False)
    assert run_afresh(halve, 3) == (1.5, True)


def test_an_entry_for_other_types_is_not_run(tmp_path):
    run_afresh(halve, 3)
    (for_integers,) = tmp_path.rglob("*.nbc")
    run_afresh(halve, 0.5)
    (for_floats,) = set(tmp_path.rglob("*.nbc")) - {for_integers}
    shutil.copy(for_integers, for_floats)
    assert run_afresh(halve, 0.5) == (0.25, False)


def test_the_order_of_a_named_tuples_fields_counts():
    assert run_afresh(first_of, namedtuple("Pair", "first second")(1, 2)) == (1, False)
    assert run_afresh(first_of, namedtuple("Pair", "second first")(1, 2)) == (2, False)


def test_a_full_disk_costs_only_the_compilation(tmp_path, monkeypatch):
    def no_room(path, _):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", no_room)
    assert run_afresh(halve, 3) == (1.5, False)
    assert not list(tmp_path.glob("*/*"))


def test_every_import_of_every_kernel_is_found():
    graph = grimp.build_graph("kpdask", cache_dir=None)
    for module in graph.find_descendants("kpdask.kernels"):
        files = source_files(PACKAGE.parent / f"{module.replace('.', '/')}.py")
        found = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts) for file in files}
        assert found == {module, *graph.find_upstream_modules(module)}


def test_an_edit_recompiles_the_kernels_that_import_it_and_no_others(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "kpdask", ignore=shutil.ignore_patterns("__pycache__"))
    folder = tmp_path / "kpdask/kernels"
    header = "from kpdask.kernels.jit import kernel\n"
    (folder / "toy_middle.py").write_text("from kpdask.kernels.toy_base import FACTOR\n")
    (folder / "toy_user.py").write_text(
        header + "from kpdask.kernels import toy_middle as m\nf = kernel(lambda: m.FACTOR)"
    )
    (folder / "toy_other.py").write_text(header + "f = kernel(lambda: 0)")
    script = (
        "from kpdask.kernels import toy_user, toy_other\n"
        "for f in (toy_user.f, toy_other.f): print(f(), len(f.stats.cache_hits))"
    )

    def run_with(factor):
        (folder / "toy_base.py").write_text(f"FACTOR = {factor}\n")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, env=environment, text=True)

    assert run_with(2) == "2 0\n0 0\n"
    assert run_with(3) == "3 0\n0 1\n"

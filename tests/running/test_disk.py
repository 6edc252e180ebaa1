"""Compiled code on disk: it is used, and no damage to it costs more than time."""

import errno
import importlib.util
import inspect
import os
import shutil
import subprocess
import sys
import zipimport

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, count_compilations

import mistjax as mj
from mistjax._jax import disk, programs, source


@programs.compiled
def squared(x):
    return x * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MISTJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    return tmp_path / "cache"


def compiles(size=3):
    """Whether a new process would have to compile `squared`."""
    programs._programs.clear()
    with count_compilations() as events:
        close(squared(np.arange(size, dtype=float)), np.arange(size) ** 2)
    return bool(events)


def test_an_entry_is_private_and_reused(folder):
    assert compiles()
    assert not compiles()
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


def test_an_empty_setting_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("MISTJAX_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert compiles()
    assert compiles()
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]],
    ids=["truncated", "empty", "flipped"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()
    assert not compiles()


@pytest.mark.parametrize("target", ["folder", "entry"])
def test_what_others_can_write_to_is_not_read(folder, target):
    compiles()
    (folder if target == "folder" else next(folder.iterdir())).chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_full_or_read_only_disk(folder, monkeypatch, step, code):
    def fail(*args, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(step, fail)
    assert compiles()
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_made(folder):
    folder.write_text("a file")
    assert compiles()


@pytest.mark.parametrize("name", ["serialize", "deserialize_and_load"])
def test_a_jax_that_cannot_do_it(folder, monkeypatch, name):
    monkeypatch.delattr(f"jax.experimental.serialize_executable.{name}")
    assert compiles()
    assert compiles()


@pytest.mark.parametrize("part", ["source.digest", "disk._processor", "xla.settings"])
def test_other_source_cpu_or_settings_have_other_entries(folder, monkeypatch, part):
    compiles()
    monkeypatch.setattr(f"mistjax._jax.{part}", lambda: "another")
    assert compiles()


def test_the_size_is_bounded_and_the_oldest_go(folder, monkeypatch):
    compiles(2)
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(disk, "MOST_BYTES", 2.5 * first.stat().st_size)
    compiles(3), compiles(4)
    assert len(list(folder.iterdir())) == 2
    assert not first.exists()


def test_a_users_function_is_never_stored(folder):
    close(mj.minimize(lambda w: jnp.sum((w - 3) ** 2) / 2, jnp.zeros(2), 1.0).params, 2)
    assert not folder.exists() or not list(folder.iterdir())


@pytest.mark.slow
def test_racing_processes_and_then_one_that_compiles_nothing(folder):
    script = (
        "import jax, mistjax as mj; events = [];"
        "jax.monitoring.register_event_duration_secs_listener(lambda name, _, **k: events.append(name));"
        "X, y, _ = mj.simulate.linear();"
        "print(mj.fit(X, y, 0.0).coef.tolist()[0], sum('backend_compile' in e for e in events))"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder.parent / "jax")}

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True
        )

    answers = [process.communicate(timeout=200)[0].split() for process in [start(), start()]]
    answers.append(start().communicate(timeout=200)[0].split())
    X, y, _ = mj.simulate.linear()
    close(
        [float(coef) for coef, _ in answers],
        np.linalg.lstsq(np.column_stack([X, np.ones(100)]), y)[0][0],
    )
    assert answers[-1][1] == "0"


def test_trimming_removes_only_what_the_cache_wrote(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    names = ["model.mistjax", 64 * "a" + ".mistjax", "model.mistjax-code", "model.mistjax-part"]
    for name in [*names, 64 * "a" + "-abandoned.mistjax-part"]:
        (folder / name).write_text("old")
        os.utime(folder / name, (0, 0))
    monkeypatch.setattr(disk, "MOST_BYTES", 0)
    compiles()
    assert sorted(path.name for path in folder.iterdir()) == sorted(names)


def test_nothing_is_stored_once_the_library_has_changed(folder, monkeypatch):
    compiles(2)
    monkeypatch.setattr(source, "_IMPORTED", {"another": ()})
    assert compiles()
    assert compiles()


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize("changed", ["_fit.py", "_kernel/src/path.cc"])
def test_the_key_is_that_of_the_code_as_it_was_imported(tmp_path, changed, is_zipped):
    package, module = tmp_path / "site" / "mistjax", "mistjax._jax.source"

    def install(content):
        for name, text in {"_jax/source.py": inspect.getsource(source), changed: content}.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_text(text)
        if is_zipped:
            shutil.make_archive(tmp_path / "site", "zip", tmp_path / "site")

    def imported():
        archive = tmp_path / "site.zip"
        if is_zipped:
            (finder := zipimport.zipimporter(f"{archive}/mistjax/_jax")).invalidate_caches()
            spec = finder.find_spec(module)
        else:
            spec = importlib.util.spec_from_file_location(module, package / "_jax/source.py")
        spec.loader.exec_module(found := importlib.util.module_from_spec(spec))
        return found

    install("old")
    old, upgraded_meanwhile = imported().digest(), imported()
    assert old == imported().digest() is not None
    install("newer")
    assert upgraded_meanwhile.digest() is None
    assert imported().digest() not in (old, None)

"""Runs of real programs: their folders, and their processes."""

import pickle
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from marginald_client.programs import Program, RunError
from tests.support.service import environment, is_alive, until


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Makes a program of a shell script, in the folder `model`. Runs work in `scratch`."""
    (folder := tmp_path / "model").mkdir()
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setenv("LOG", str(tmp_path / "log"))
    made = []

    def make(script, **options):
        (folder / "run").write_text(f"#!/bin/sh\n{script}\n")
        (folder / "run").chmod(0o755)
        (folder / "tpl").write_text("{a}\n")
        made.append(Program("./run", folder=folder, templates={"tpl": "in"}, **options))
        return made[-1]

    yield make
    for program in made:
        program.close()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def logged(tmp_path):
    return (tmp_path / "log").read_text().split() if (tmp_path / "log").exists() else []


def test_each_run_has_a_fresh_copy_and_unchanged_files_are_copied_once(make, tmp_path):
    script = """[ ! -e litter ] && [ "$(cat data/state)" = clean ] || exit 9
        ls -i large >> $LOG; touch litter; echo dirty > data/state; sleep 0.02; cat in > out"""
    program = make(script, outputs="out")
    (tmp_path / "model/data").mkdir()
    (tmp_path / "model/data/state").write_text("clean")
    (tmp_path / "model/large").write_bytes(bytes(10**6))
    before = contents(tmp_path / "model")
    with ThreadPoolExecutor(3) as pool:
        answers = pool.map(lambda a: pickle.loads(pickle.dumps(program))({"a": a}), range(12))
        assert list(answers) == list(range(12))
    assert len(list((tmp_path / "scratch").iterdir())) <= 3
    assert len(set(logged(tmp_path)[::2])) <= 3
    assert contents(tmp_path / "model") == before
    program.close()
    assert not list((tmp_path / "scratch").iterdir())


def test_an_old_output_is_not_read_and_three_failures_are_kept(make, tmp_path):
    program = make('echo thinking; [ "$(cat in)" != 1 ] || echo 5 > OUT', outputs="out")
    (tmp_path / "model/Out").write_text("7")
    assert program({"a": 1}) == 5
    failures = []
    for a in range(2, 7):
        with pytest.raises(RunError) as caught:
            program({"a": a})
        failures.append(caught.value)
    assert str(failures[0]) == "The program wrote no out."
    assert "Exit status: 0\nStandard output:\n    thinking" in failures[0].report
    program.close()
    assert [Path(each.folder, "in").read_text() for each in failures[:3]] == ["2\n", "3\n", "4\n"]
    assert len(list((tmp_path / "scratch").iterdir())) == 3


def test_a_change_to_the_original_reaches_the_next_run_and_the_fingerprint(make, tmp_path):
    program = make("cat data > out", outputs="out")
    (tmp_path / "model/data").write_text("1")
    first = program({"a": 0}), program.fingerprint()
    (tmp_path / "model/out").write_text("an old output")
    assert (program({"a": 0}), program.fingerprint()) == first
    (tmp_path / "model/data").write_text("2")
    assert program({"a": 0}) == 2
    assert program.fingerprint() != first[1]


def test_a_program_may_lie_beside_the_folder(make, tmp_path):
    make("echo 4")
    (tmp_path / "case").mkdir()
    program = Program("../model/run", folder=tmp_path / "case")
    assert program({"a": 0}) == 4
    program.close()
    assert (tmp_path / "model/run").exists()


@pytest.mark.needs("timeout", "setsid")
@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("timeout 600 sh -c 'echo $$ >> $LOG; exec sleep 600'", "took longer"),
        ("sleep 600 & echo $! >> $LOG; kill -SEGV $$", "signal 11"),
        ("(setsid sleep 600 & echo $! >> $LOG); exit 3", "status 3"),
    ],
)
def test_no_process_outlives_its_run(make, tmp_path, script, said):
    with pytest.raises(RunError, match=said):
        make(script, timeout=2 if said == "took longer" else None)({"a": 0})
    (pid,) = logged(tmp_path)
    assert not is_alive(int(pid))


def test_a_wrappers_child_has_time_to_tidy_up(make, tmp_path):
    child = "trap 'sleep 0.2; echo tidied >> $LOG; exit' TERM; touch ready; sleep 600 & wait"
    program = make(f'sh -c "{child}" & until [ -e ready ]; do sleep 0.01; done; echo 1')
    assert program({"a": 0}) == 1
    assert logged(tmp_path) == ["tidied"]


def test_a_client_that_is_killed_leaves_no_process_and_no_folder(make, tmp_path):
    make("trap '' TERM; sleep 600 & echo $! $$ >> $LOG; wait")
    code = "from marginald_client.programs import Program; Program('./run', folder='model')({})"
    variables = environment(TMPDIR=str(tmp_path / "scratch"), LOG=str(tmp_path / "log"))
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=variables) as client:
        pids = list(map(int, until(lambda: logged(tmp_path))))
        client.send_signal(signal.SIGKILL)
    assert until(lambda: not any(map(is_alive, pids)))
    assert until(lambda: not list((tmp_path / "scratch").iterdir()))

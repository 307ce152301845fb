import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from redouble import EvaluationError, ExecutableSimulator, Resources, SetupError
from redouble.simulators.base import RunContext
from redouble.simulators.executable.templates import fill_text

X = np.array([[0.1 + 0.2]])
# A child, and a grandchild that leaves the session, is orphaned and ignores SIGTERM.
SPAWN = """
sleep 600 & echo $! >> "$PIDS"
(setsid sh -c 'trap "" TERM; echo $$ >> "$PIDS"; exec sleep 600' &)
until [ $(wc -l < "$PIDS") = 2 ]; do sleep 0.01; done
"""
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="orphans are adopted on Linux")


def create_shell_simulator(script, *arguments, **options):
    """The script gets the input as $1."""
    options = {"inputs": {"a": (0, 1)}, "outputs": ["y"], **options}
    return ExecutableSimulator(["sh", "-c", script, "sh", "{{a}}", *arguments], **options)


def run_once(simulator, directory, *, task="default", index=0, seed=7, **context):
    return simulator.run(X, task, RunContext(np.array([index]), seed, directory, **context))[0]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def list_live_pids(pids):
    return [pid for pid in map(int, pids.read_text().split()) if psutil.pid_exists(pid)]


def test_templates_and_files_are_pickled_with_the_simulator(tmp_path):
    source = tmp_path / "sources é"
    (source / "data").mkdir(parents=True)
    (source / "deck.tmpl").write_text("{{ a }} {{cells}}\r\n{{1, 2}} {{{a}}}\r\n", "utf-16")
    (source / "data/offset").write_text("3")
    (source / "solve").write_text('#!/bin/sh\nread a n; echo $a $n "$(cat data/offset)" $1 > out')
    (source / "solve").chmod(0o755)
    simulator = ExecutableSimulator(
        ["./solve", "{{cpus}}"],
        inputs={"a": (0, 1)},
        tasks={"coarse": {"cells": 4}, "../[fine]'": {"cells": 64}},
        resources={"../[fine]'": Resources(cpus=2)},
        outputs={name: {"file": "out", "column": k} for k, name in enumerate("wxyz", start=1)},
        templates={"deck": "deck.tmpl"},
        files=["solve", "data"],
        stdin="deck",
        keep_runs=True,
        base=source,
    )
    simulator.check()
    unpickled = pickle.loads(pickle.dumps(simulator))
    source.rename(tmp_path / "gone")
    assert run_once(unpickled, tmp_path, task="../[fine]'").tolist() == [0.1 + 0.2, 64, 3, 2]
    (deck,) = tmp_path.glob("runs/*/deck")
    assert deck.read_bytes() == b"0.30000000000000004 64\n{{1, 2}} {0.30000000000000004}\n"


def test_values_reach_the_program_as_plain_text(tmp_path):
    text = "$(touch made); `x` 'q' \"d\" * {{a}} \\1"
    script = 'printf %s "$2" > argument; printf %s "$LABEL" > variable; echo 1'
    options = {"tasks": {"default": {"label": text}}, "environment": {"LABEL": "{{label}}"}}
    run_once(create_shell_simulator(script, "{{label}}", keep_runs=True, **options), tmp_path)
    (directory,) = tmp_path.glob("runs/*")
    assert (directory / "argument").read_text() == (directory / "variable").read_text() == text
    assert not (directory / "made").exists()


def test_the_seed_depends_on_campaign_task_and_index_alone(tmp_path):
    simulator = create_shell_simulator("echo $2", "{{seed}}", tasks=["default", "other"])
    cases = [{}, {"index": 1}, {"seed": 8}, {"task": "other"}]
    first, second = ([run_once(simulator, tmp_path, **case)[0] for case in cases] for _ in range(2))
    assert first == second
    assert len(set(first)) == 4
    assert all(0 < seed < 2**31 for seed in first)
    assert not list(tmp_path.glob("runs/*"))


def test_a_worker_without_the_campaign_directory_uses_a_temporary_one(tmp_path):
    assert run_once(create_shell_simulator("echo $1"), tmp_path / "on another host")[0] == X[0, 0]
    assert not list(tmp_path.iterdir())


def test_a_run_that_writes_nothing_does_not_read_an_older_output(tmp_path):
    (tmp_path / "out").write_text("5")
    script = 'mkdir "$2/once" && echo 1 > out; true'
    outputs = {"y": {"file": "out", "column": 1}}
    simulator = create_shell_simulator(
        script, "{{base}}", outputs=outputs, base=tmp_path, keep_runs=True
    )
    assert run_once(simulator, tmp_path)[0] == 1
    with pytest.raises(EvaluationError, match="No 'y' in out: the program did not write it"):
        run_once(simulator, tmp_path)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 1; echo no licence >&2; exit 3", "exited with code 3.*no licence"),
        ("echo 1; kill -SEGV $$", "signal 11"),
        ("true", "stdout: it is empty"),
        ("echo NaN", "'y' is nan"),
        ("echo 1.0D+50", r"'y' is 1e\+50"),
    ],
)
def test_failed_run_keeps_and_reports_its_directory(tmp_path, script, cause):
    with pytest.raises(EvaluationError, match=cause) as failure:
        run_once(create_shell_simulator(script), tmp_path, failure_values=(1e50,))
    (directory,) = tmp_path.glob("runs/*")
    assert str(directory) in str(failure.value)
    assert sorted(path.name for path in directory.iterdir()) == ["stderr.log", "stdout.log"]


def test_other_exit_codes_can_mean_success(tmp_path):
    assert run_once(create_shell_simulator("echo 2; exit 1", exit_codes=[0, 1]), tmp_path)[0] == 2


@linux_only
def test_timeout_terminates_the_process_tree(tmp_path):
    pids = tmp_path / "pids"
    with pytest.raises(EvaluationError, match="timed out"):
        run_once(
            create_shell_simulator(SPAWN + "wait", timeout=3, environment={"PIDS": str(pids)}),
            tmp_path,
        )
    assert list_live_pids(pids) == []


@linux_only
def test_descendants_of_a_finished_program_are_terminated(tmp_path):
    pids = tmp_path / "pids"
    assert (
        run_once(
            create_shell_simulator(SPAWN + "echo 1", environment={"PIDS": str(pids)}), tmp_path
        )[0]
        == 1
    )
    assert list_live_pids(pids) == []


@linux_only
@pytest.mark.parametrize("with_its_children", [False, True])
def test_process_tree_terminates_when_the_caller_is_killed(tmp_path, with_its_children):
    pids = tmp_path / "pids"
    pids.touch()
    simulator = create_shell_simulator(
        SPAWN + "wait", environment={"PIDS": str(pids)}, scratch=tmp_path
    )
    (tmp_path / "simulator").write_bytes(pickle.dumps(simulator))
    script = "import pickle; pickle.load(open('simulator', 'rb')).evaluate([[0.5]], 'default')"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as caller:
        wait_until(lambda: len(list_live_pids(pids)) == 2)
        for child in psutil.Process(caller.pid).children() if with_its_children else []:
            child.kill()
        caller.send_signal(signal.SIGKILL)
    wait_until(lambda: list_live_pids(pids) == [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"command": "./solver {{a}}"}, "list of arguments"),
        ({"command": ["echo", "{{aa}}"]}, "placeholder 'aa' in the command"),
        ({"command": ["echo", "{a}"]}, r"Write \{\{a\}\}"),
        ({"command": ["no-such-program", "{{a}}"]}, "not on PATH"),
        ({"command": ["./deck", "{{a}}"]}, "chmod"),
        ({"tasks": {"fine": {"cells": 4}}}, "'cells' never reaches"),
        ({"tasks": {"fine": {"a": 4}}}, "both an input and a value"),
        ({"templates": ["absent"]}, "absent is not a file"),
        ({"templates": {"../deck": "deck"}}, "inside the run's directory"),
        ({"outputs": {"y": {"file": "/shared/out", "column": 1}}}, "inside the run's directory"),
        ({"outputs": {"y": {"file": "./deck", "column": 1}}, "files": ["deck"]}, "beforehand"),
        ({"files": ["huge"]}, "64 MiB"),
        ({"stdin": "deck"}, "not a template or a file"),
        ({"command": [["echo", "{{a}}"], "./solver x"]}, "list of steps"),
        ({"command": [["echo", "{{a}}"], ["no-such-program"]]}, "not on PATH"),
        *(
            ({"command": ["echo", "{{a}}", braces]}, "not a placeholder")
            for braces in (
                "{{a/2}}",
                "{{2a}}",
                "{{a, 1}}",
                "{{a!r}}",
                "{{a:,.2f}}",
                "{{a:.3q}}",
                "{{a}",
                "{{\na}}",
                "{{a:{w}}}",
                "{{seed+1}}",
            )
        ),
        ({"command": ["echo", "{{a}}", "{{aa:.3f}}"]}, "Unknown placeholder 'aa'"),
        ({"command": ["echo", "{{a:.1f}}"]}, r"too coarse.*Use \{\{a:.6e\}\}"),
        ({"command": ["echo", "{{a:.6f}}"], "inputs": {"a": (7.7e-9, 8e-9)}}, "too coarse"),
        ({"command": ["echo", "{{a:.6e}}"], "inputs": {"a": (1e6, 1e6 + 1)}}, r"a:.9e"),
        ({"command": ["echo", "{{a}}", "{{b:.3f}}"], "tasks": {"t": {"b": 1e-6}}}, "too coarse"),
        ({"command": ["echo", "{{a:.2s}}"], "inputs": {"a": ["steel", "stone"]}}, "too coarse"),
        ({"command": ["echo", "{{a:5d}}"]}, "d is for integers"),
        ({"timeout": 0}, "timeout must be a positive"),
    ],
)
def test_invalid_options_are_rejected_before_any_run(tmp_path, options, cause):
    (tmp_path / "deck").write_text("1")
    with (tmp_path / "huge").open("wb") as sparse:
        sparse.truncate(2**27)
    options = {"command": ["echo", "{{a}}"], "inputs": {"a": (0, 1)}, "outputs": ["y"], **options}
    with pytest.raises(SetupError, match=cause):
        ExecutableSimulator(**options, base=tmp_path).check()


def test_formats_integers_and_labels_are_filled_in(tmp_path):
    literal = '{{"task": 1}} {{1e-3, 2}} {{key:value}} { {a, 1} }'
    (tmp_path / "deck").write_text("{{a:.6e}}|{{n:5d}}|{{n}}|{{metal:<6}}|{{ a:8.4f }}|" + literal)
    inputs = {"a": (0, 1), "n": range(2, 7), "metal": ["steel", "brass"]}
    simulator = create_shell_simulator(
        "echo 1", inputs=inputs, templates=["deck"], base=tmp_path, keep_runs=True, scratch="runs"
    )
    simulator.evaluate([[0.25, 3, "brass"]], "default")
    (deck,) = tmp_path.glob("runs/*/deck")
    assert deck.read_text() == "2.500000e-01|    3|3|brass |  0.2500|" + literal


@pytest.mark.parametrize(
    ("text", "key", "bounds", "cause"),
    [
        ("{{a:.3f}}", "templates", (1e-9, 9e-9), "too coarse"),
        ("{{a:8.4f}}", "templates", (0, 1e4), "fixed columns. Use a width of 10"),
        ("{{a:8.4f}}", "templates", (0, 1000.1), "fixed columns"),
        ("{{a}}", "files", (0, 1), "copied as it is"),
    ],
)
def test_deck_that_would_be_misread_is_rejected(tmp_path, text, key, bounds, cause):
    (tmp_path / "deck").write_text(text)
    with pytest.raises(SetupError, match=cause):
        create_shell_simulator("echo 1", inputs={"a": bounds}, base=tmp_path, **{key: ["deck"]})


def test_a_rare_value_that_exceeds_the_width_fails_its_run(tmp_path):
    (tmp_path / "deck").write_text("{{a:10.6g}}")
    files = {"templates": {"filled": "deck"}, "files": ["deck"]}
    simulator = create_shell_simulator("cat filled", base=tmp_path, **files)
    assert simulator.evaluate([[0.25]], "default").tolist() == [[0.25]]
    with pytest.raises(EvaluationError, match=r"3\.33333e-06, whose 11 characters"):
        simulator.evaluate([[1e-5 / 3]], "default")


def test_a_plain_placeholder_writes_as_many_digits_as_fit_in_20_characters():
    values = np.frombuffer(np.random.default_rng(0).bytes(8 * 2000))
    decades = np.outer([1, -1], 10.0 ** np.arange(-12, 20) * np.e).ravel()
    for value in [*values[np.isfinite(values)].tolist(), *decades.tolist(), sys.float_info.max]:
        text = fill_text("{{a}}", {"a": value})
        assert len(text) <= 20
        assert float(text) == pytest.approx(value, rel=5e-13, abs=0)
        assert text == repr(value) or len(repr(value)) > 20
        assert text == repr(value) or len(text) == 20 or value == sys.float_info.max
    assert fill_text("{{a}}", {"a": -1e-100 / 3}) == "-3.333333333333e-101"
    assert fill_text("{{a}}", {"a": 1e-8 / 3}) == "3.333333333333333e-9"


def test_steps_run_in_order_and_only_the_last_stdout_is_parsed(tmp_path):
    build = [
        "sh",
        "-c",
        "echo 9; printf '#!/bin/sh\\n%s' \"$0\" > solve; chmod +x solve",
        "{{code}}",
    ]
    tasks = {"default": {"code": "echo $1"}, "silent": {"code": "true"}}
    simulator = ExecutableSimulator(
        [build, ["./solve", "{{a}}"]], inputs={"a": (0, 1)}, outputs=["y"], tasks=tasks
    )
    simulator.check()
    assert run_once(simulator, tmp_path)[0] == X[0, 0]
    with pytest.raises(EvaluationError, match="last step's stdout: it is empty"):
        run_once(simulator, tmp_path, task="silent")


def test_missing_output_keeps_the_others_and_read_again_recovers_it(tmp_path):
    script = "echo u=1 v=2; echo w=3 > out$1; head -c 9000 /dev/urandom > large"

    def create_simulator(**outputs):
        return create_shell_simulator(script, outputs=outputs, keep_output_files=4000)

    u, large = {"regex": r"u=(\S+)"}, {"file": "large", "regex": "never (.)"}
    missing = {}
    first = create_simulator(u=u, large=large, w={"file": "out{{a}}", "regex": r"W=(\S+)"})
    np.testing.assert_array_equal(
        run_once(first, tmp_path, index=4, missing=missing), [1, np.nan, np.nan]
    )
    assert "No 'w' in out{{a}}" in missing[4]
    corrected = create_simulator(
        v={"regex": r"v=(\S+)"}, w={"file": "out{{a}}", "regex": r"w=(\S+)"}, large=large
    )
    row, errors = corrected.read_again(tmp_path, "default", 4)
    np.testing.assert_array_equal(row, [2, 3, np.nan])
    assert errors == ["No 'large' in large: that file was not kept."]
    assert first.describe_output_parsing()["w"] != corrected.describe_output_parsing()["w"]
    with pytest.raises(EvaluationError, match="not kept"):
        corrected.read_again(tmp_path, "default", 5)


def create_deck_simulator(directory, text, program, distribution=(1e-12, 9e-12)):
    (directory / "deck.inp").write_text(text)
    options = {"outputs": ["y"], "templates": ["deck.inp"], "base": directory}
    return ExecutableSimulator([program, "deck.inp"], inputs={"a": distribution}, **options)


@pytest.mark.parametrize("field", ["{{a:.16e}}", "-{{a:.14e}}", "{{a:24.17g}}", "{{a:.30f}}"])
def test_overlong_format_is_rejected_only_for_calculix(tmp_path, field):
    for text, program in [(f"*Cload\r\n2, 1, {field}", "./solve.sh"), (f"2,1,{field}", "ccx_2.22")]:
        with pytest.raises(SetupError, match=r"deck\.inp.*reads only its first 20 characters"):
            create_deck_simulator(tmp_path, text, program)
    simulator = create_deck_simulator(tmp_path, f"* comment\n{field}\n", "cat")
    assert abs(simulator.evaluate([7e-12 / 3], "default").item()) * 3e12 == pytest.approx(7)


def test_a_rare_value_that_calculix_would_truncate_fails_its_run(tmp_path):
    simulator = create_deck_simulator(tmp_path, "*DENSITY\n{{a:.17g}}\n", "cat", (0, 1))
    with pytest.raises(EvaluationError, match="reads only its first 20 characters"):
        simulator.evaluate([7e-12 / 3], "default")

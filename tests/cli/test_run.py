"""`asktell run`, on real programs."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import asktell
from asktell.cli.scores import ScoreFinder
from asktell.cli.template import Placeholders

from ..support import ROOT, has_ended
from ..time_limits import time_is_up_at_a_hang

GRID = 'algorithm = "gridsearch"\nshuffle = false\n[space]\nn = {type = "int", low = 0, high = 7}'
N = "n = int(os.environ['n'])\n"
RUN = ("run", "space.toml")


def scores():
    return [trial.score for trial in asktell.load("run.json").trials]


def test_it_is_the_search_of_the_library_and_resumes(cli):
    space = 'seed = 1\n[space]\nx = {type = "float", low = -1, high = 1}'
    script = "print('loading', 5); print(9); print(float(sys.argv[1]) ** 2); print('done')"
    assert cli(*RUN, "--trials", 9, space=space, script=script, args=["{x}"]).code == 0
    expected = asktell.Auto({"x": asktell.Float(-1, 1)}, seed=1, budget=9)
    assert (
        asktell.load("run.json").trials == asktell.optimize(lambda p: p["x"] ** 2, expected).trials
    )
    longer = cli(*RUN, "--trials", 11, "--jobs", 2, "--progress", script=script, args=["{x}"])
    assert len(scores()) == 11 and "11/11" in longer.err and "warning" not in longer.err
    assert f"with the score {min(scores())}" in longer.out
    assert "Auto, to minimize: 11 complete" in longer.err
    assert "loading 5\n9\n" in Path("run.logs/trial-10.log").read_text()
    assert "metadata 'command'" in cli(*RUN, script=script, args=["{x}", "--data=south"]).err


def test_values_stay_text(cli):
    texts = ["$(touch hacked); `touch hacked`", "a b  'c' \"d\"", "{other}", "-rf *", "é\\1", ""]
    space = {"text": {"options": texts}, "other": {"options": [True]}, "PATH": "nowhere"}
    script = "print(json.dumps([sys.argv[1:], *map(os.environ.get, ['text', 'ASKTELL_TEXT'])]))\n"
    script += "print(int(os.environ['PATH'] != os.environ['ASKTELL_PATH'] == 'nowhere'))"
    args = ["{text}", "--x={text}/{other}"]
    done = cli(*RUN, space=json.dumps({"space": space}), script=script, args=args)
    assert scores() == [1] * 6 and not Path("hacked").exists() and "$PATH is set" in done.err
    for trial in asktell.load("run.json").trials:
        text, log = trial.params["text"], Path(f"run.logs/trial-{trial.id}.log").read_text()
        assert json.loads(log.split("\n")[1]) == [[text, f"--x={text}/true"], text, text]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--a {a} --b {b} --c", "--a 1e-05 --c"),
        ("{b} {a} {{print}}", " 1e-05 {print}"),
        ("--b={b} b={b} out/{trial}-{b}", "out/4-"),
        ('{"k":{a}} ${a} {{a}} {print}x {}', '{"k":1e-05} ${a} {a} {print}x {}'),
    ],
)
def test_places_in_the_command(words, expected):
    space = dict.fromkeys("ab", asktell.Float(0, 1))
    command = Placeholders(words.split(), space).prepare(asktell.Trial(4, {"a": 1e-5}), 0)
    assert command == expected.split(" ")


@pytest.mark.parametrize(
    ("pattern", "line", "expected"),
    [
        (None, " \x1b[32m-1.5E-3\x1b[0m ", [[-0.0015]]),
        (None, "epoch 3", []),
        (None, "1_000", []),
        (None, "0,93", []),
        (r"loss=(\S+)", "loss=0.5, val_loss=0.25.", [[0.5], [0.25]]),
        (r"loss=([\d.]+)", "loss=1.5e-05", [[1.5e-05]]),
        (r"([\d.]+) loss", "1.5e-05 loss", [[1.5e-05]]),
        (r"loss.*?([\d.]+)", "loss: -0.5, loss-0.25", [[-0.5], [0.25]]),
        (r"(\w+) loss=(?P<score>\S+)", "val loss=2", [[2.0]]),
        (r"loss=([\d.]+)", "loss=0,93", [[]]),
        (r"loss=(\S+)", "loss=tensor(0.5)", [[]]),
    ],
)
def test_scores_in_a_line(pattern, line, expected):
    assert [reading.scores for reading in ScoreFinder(pattern, 1).read(line)] == expected


def test_each_way_to_fail(cli):
    script = f"""{N}
if n != 2: print("nan" if n == 3 else n)
if n == 1: sys.exit(3)
if n == 4: os.abort()
if n == 5: open("hung-5", "w"); time.sleep(100)
if n == 6: sys.stderr.write("x" * 10**6 + "\\n99\\n"); sys.stdout.buffer.write(b"\\xff\\r-6\\r")
"""
    with time_is_up_at_a_hang(".", 2):
        done = cli(*RUN, "--trial-timeout", "2s", "-j", 2, space=GRID, script=script)
    assert done.code == 0 and scores() == [0, None, None, None, None, None, -6, 7]
    reasons = ["exit code 3", "no line of its", "score is nan", "died of signal", "took over 2 s"]
    for trial_id, reason in enumerate(reasons, 1):
        assert re.search(f"trial {trial_id} failed: .*{reason}", done.err)
        assert reason in Path(f"run.logs/trial-{trial_id}.log").read_text()


def test_a_broken_script_stops_the_run_and_costs_no_trial(cli):
    broken = cli(*RUN, space=GRID, script="import torhc")
    assert broken.code == 1 and "No module named 'torhc'" in broken.err and len(scores()) == 5
    assert cli(*RUN, script=f"{N}print(n)").code == 0 and scores() == list(range(8))


def test_quick_failures_do_not_end_a_run_whose_first_trial_is_slow(cli):
    script = f"{N}while n == 0 and len(os.listdir('run.logs')) < 6: time.sleep(0.05)\n"
    script += "time.sleep(n == 0); assert n in (0, 7); print(n)"
    assert cli(*RUN, "-j", 2, space=GRID, script=script).code == 0
    assert scores() == [0, *[None] * 6, 7]


def test_matches_are_reports_and_a_poor_run_is_stopped(cli):
    script = f"""{N}
for step in range(1, 41):
    print(f"epoch {{step}} loss={{10 * n + 1 / step}}", file=sys.stderr)
    time.sleep(100 * (step == 30 and os.path.exists("slow")))
"""
    words = (*RUN, "--pattern", r"epoch (?P<step>\d+) loss=(\S+)", "--trial-timeout", 60)
    cli(*words, "--trials", 5, space=f"max_steps = 40\n{GRID}", script=script)
    Path("slow").touch()
    cli(*words, "--trials", 6, script=script)
    first, *_, last = asktell.load("run.json").trials
    assert first.reports == {step: 1 / step for step in range(1, 41)} and first.score == 1 / 40
    assert last.state == "pruned" and last.score == last.reports[len(last.reports)] > 50


def test_a_program_that_buffers_its_output_keeps_its_final_score(cli):
    script = f"{N}print('baseline 99', file=sys.stderr)\n"
    script += "while '99\\n' not in open(f'run.logs/trial-{n}.log').read(): time.sleep(0.01)\n"
    script += "lines = [f'loss {10 * n + 1 / s}' for s in range(1, 20)] + [f'loss {1 - n}\\n']\n"
    script += "sys.stdout.write('\\n'.join(lines))"
    cli(*RUN, "--pattern", r"\w (\S+)", space=f"max_steps = 20\n{GRID}", script=script)
    assert scores() == [1 - n for n in range(8)]
    assert asktell.load("run.json").trials[7].reports[1] == 71


def test_several_objectives(cli):
    space = f'direction = ["minimize", "maximize"]\n{GRID}'
    done = cli(*RUN, "--trials", 2, space=space, script=f"{N}print((n, 2 * n))")
    assert scores() == [(0, 0), (1, 2)] and "Pareto front" in done.out


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["--trials", 1], 2, "after --"),
        (["--trials", 0, "--", "true"], 2, "above 0"),
        (["--", "true"], 1, "--trials or --timeout"),
        (["--trials", 1, "--", "no-such-program"], 1, "no program 'no-such-program'"),
        (["--trials", 1, "--", "true", "--rate={rte}"], 1, "did you mean {rate}"),
        (["--trials", 1, "--pattern", "(", "--", "true"], 1, "regular expression"),
        (["--trials", 1, "--pattern", "(a)(b)", "--", "true"], 1, "needs 1 group"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(cli, words, code, message):
    done = cli(*RUN, *words, space='[space]\nrate = {type = "float", low = 0, high = 1}')
    assert done.code == code and message in done.err and os.listdir() == ["space.toml"]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_ends_the_program_and_its_trial_runs_again(cli, name):
    script = f"""{N}
if n == 2 and not os.path.exists("hung"):
    os.mkdir("hung"); open("pipe", "w").write(str(os.getpid())); time.sleep(100)
print(n)
"""
    cli(*RUN, "--trials", 1, space=GRID, script=script)
    os.mkfifo("pipe")
    command = [sys.executable, "-m", "asktell", *RUN, "--trials", "4", "--", sys.executable]
    with subprocess.Popen(
        [*command, "-S", "train.py"],
        stderr=subprocess.DEVNULL,
    ) as job:
        program = int(Path("pipe").read_text())
        job.send_signal(number := getattr(signal, name))
        assert job.wait(30) in (-number, 128 + number) and has_ended(program)
    assert scores() == [0, 1, None]
    assert cli(*RUN, script=script).code == 0 and scores() == [0, 1, 2, 3]


def test_the_installed_wheel_tunes_xgboost(tmp_path):
    def output(*command, **options):
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300, **options)

    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("asktell", "integrations", "examples"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip", "-q")
    output(*pip, "wheel", "--no-deps", "--no-index", "--no-build-isolation", source)
    output(*pip, "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    installed = {"env": os.environ | {"PYTHONPATH": str(site)}}
    where = output(sys.executable, "-c", "import asktell; print(asktell.__file__)", **installed)
    assert where.startswith(str(site))

    train = (sys.executable, source / "examples/train.py")
    places = ("--rate={rate}", "--depth={depth}", "--min-weight={min_weight}", "--rows={rows}")
    options = ("--trials", "8", "--jobs", "2", "--pattern", r"rmse=(\S+)")
    command = site / "bin/asktell"
    output(
        command, "run", source / "examples/space.toml", *options, "--", *train, *places, **installed
    )
    best = json.loads(output(command, "show", "--json", **installed))["best"]
    assert len(best["reports"]) == 20 and best["score"] < float(output(*train).split("=")[-1])
    assert "<table>" in output(command, "report", "--output", "-", **installed)

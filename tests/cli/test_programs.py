"""`asktell run` on programs as people write them: bars, switches, config files and GPUs."""

import json
import math
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell.cli.config_file import ConfigFile
from asktell.cli.scores import ScoreFinder, Screen

from .test_run import GRID, RUN, N, scores


def read(pattern, text, size=10**6):
    screen, text = Screen(ScoreFinder(pattern, 1)), text + "\n"
    return [r for n in range(0, len(text), size) for r in screen.feed(text[n : n + size])]


@pytest.mark.parametrize("pattern", [r"loss: ([0-9.]+)", r"loss.*?(\d+\.\d{2})", r"loss: (0\.\d+)"])
@pytest.mark.parametrize(
    ("word", "expected"),
    [("nan", math.nan), ("-NaN", math.nan), ("inf", math.inf), ("0.25", 0.25)],
)
def test_a_score_that_the_pattern_cannot_spell_still_counts(pattern, word, expected):
    found = read(pattern, f"info: loss: 0.31 - lr: 0.01\nloss: {word} - lr: 0.01\nbest: nan")
    assert [each.scores[0] for each in found] == pytest.approx([0.31, expected], nan_ok=True)


@pytest.mark.parametrize("word", ["-0.5", "1e-05", "12"])
def test_and_so_does_such_a_number(word):
    found = read(r"epoch (?P<step>\d+) loss=(\d\.\d+)", f"epoch 1 loss=0.3\nepoch 2 loss={word}")
    assert [(each.step, *each.scores) for each in found] == [(1, 0.3), (2, float(word))]


@pytest.mark.parametrize("word", ["0.25]", "0.25)", "'0.25'}", '0.25,"a":3}', "0.25|", "0.25%"])
def test_punctuation_is_no_part_of_a_score(word):
    assert read(r"loss=(\S+)", f"[loss={word}")[0].scores == [0.25]


@pytest.mark.parametrize("word", ["1,234.5", "3/10", "00:05", "0.25e", "1.2.3"])
def test_what_may_be_another_number_is_refused(word):
    assert read(r"loss=(\S+)", f"loss={word}")[0].problem


@given(st.integers(1, 9))
def test_only_the_last_drawing_of_a_line_is_final(size):
    keras = "\r1/3 loss: 9\b\b\b\r2/3 loss: 8\b\b\r3/3 \x1b[1mloss\x1b[0m: 1\r\n"
    nested = "\router loss: 2\n\rinner loss: 7\x1b[A\n\r   \x1b[A\router loss: 2\n"
    found = read(r"loss: (\S+)", keras + nested, size)
    assert [each.scores[0] for each in found if not each.is_draft] == [1, 2]
    assert len(found) == 6


BARS = {
    "one for all": """
for epoch in (bar := tqdm(range(1, 5), mininterval=0)):
    bar.set_postfix(loss=1 / epoch)
""",
    "one for each": """
for epoch in range(1, 5):
    for batch in (bar := tqdm(range(6, -1, -1), f"Epoch {epoch}", mininterval=0, leave=LEAVE)):
        bar.set_postfix(loss=1 / epoch + batch)
""",
}


@pytest.mark.parametrize(
    ("bars", "leave", "pattern"),
    [
        ("one for all", True, ""),
        ("one for all", True, r"(?P<step>\d+)/4.*"),
        ("one for each", True, ""),
        ("one for each", True, r"Epoch (?P<step>\d+).*"),
        ("one for each", False, r"Epoch (?P<step>\d+).*"),
    ],
)
def test_tqdms_bars_give_one_report_for_each_step(cli, bars, leave, pattern):
    script = f"sys.path = {sys.path!r}; from tqdm import tqdm; LEAVE = {leave}{BARS[bars]}"
    words = (*RUN, "--trials", 2, "--pattern", pattern + r"loss=(\S+)")
    done = cli(*words, space=f"max_steps = 4\n{GRID}", script=script)
    assert "warning" not in done.err and "loss=0.25]'" in done.err
    for trial in asktell.load("run.json").trials:
        trial.reports.pop(0, None)  # a bar that counts the steps starts at 0
        assert trial.reports == {1: 1, 2: 0.5, 3: 0.333, 4: 0.25} and trial.score == 0.25


def test_bars_that_show_no_steps_are_pointed_out(cli):
    script = f"sys.path = {sys.path!r}; from tqdm import tqdm; LEAVE = False{BARS['one for each']}"
    words = (*RUN, "--trials", 1, "--pattern", r"loss=(\S+)")
    done = cli(*words, space=f"max_steps = 4\n{GRID}", script=script)
    assert "(?P<step>" in done.err and scores() == [0.25]


def test_equal_scores_and_another_pattern_are_pointed_out(cli):
    script = f"{N}print(60000); print('accuracy', n, 'error', -n)"
    assert (
        "same score, from the line '60000'"
        in cli(*RUN, "--trials", 3, "-q", space=GRID, script=script).err
    )
    assert "'pattern' (None, not" in cli(*RUN, "--pattern", r"error (\S+)", script=script).err


def test_a_program_that_breaks_midway_stops_the_run(cli):
    space = GRID.replace("7", "29")
    script = f"{N}open('data'); n == 2 and not os.path.exists('mended') and os.remove('data')\n"
    Path("data").touch()
    done = cli(*RUN, space=space, script=script + "print(n)")
    assert done.code == 1 and "| FileNotFoundError" in done.err
    assert scores() == [0, 1, 2, *[None] * 5]
    Path("data").touch(), Path("mended").touch()
    assert cli(*RUN, script=script + "print(n)").code == 0 and scores()[8:] == list(range(8, 30))


def test_a_check_has_a_folder_of_its_own(cli):
    script = f"{N}os.mkdir(os.environ['ASKTELL_TRIAL']); assert n in (0, 7); print(n)"
    assert cli(*RUN, space=GRID, script=script).code == 0 and scores() == [0, *[None] * 6, 7]


@pytest.mark.parametrize(
    ("pattern", "output"),
    [
        (r"loss=([0-9.]+)", "loss=None\nloss=3\nloss=None\nloss=N/A\nloss=2\n"),
        (
            r"loss=(\S+) at (?P<step>\S+)",
            "loss=9 at 0.5\nloss=3 at 1.0\nloss=8 at 1.5\nloss=2 at 2.0",
        ),
        (
            r"Epoch (?P<step>\d+).*loss=(\S+)",  # Lightning's shows the last one while it validates
            "\rEpoch 1 loss=3\rEpoch 2 loss=3\n\rValidation\x1b[A\rEpoch 2 loss=2\n",
        ),
    ],
)
def test_each_step_gets_its_own_score(cli, pattern, output):
    options = {"space": f"max_steps = 2\n{GRID}", "script": f"print({output!r})"}
    cli(*RUN, "--trials", 1, "--pattern", pattern, **options)
    assert asktell.load("run.json").best.reports == {1: 3, 2: 2}


def test_a_switch_that_is_off_is_no_argument(cli):
    space = '[space]\naugment = ["--augment", ""]\nsuffix = ["", "_v2"]'
    args = ["-v", "{augment}", "--suffix", "{suffix}"]
    cli(*RUN, space=space, script="print(sys.argv[1:]); print(1)", args=args)
    seen = {path.read_text().split("\n")[1] for path in Path("run.logs").iterdir()}
    assert seen == {
        str(["-v", *a, "--suffix", s]) for a in ([], ["--augment"]) for s in ("", "_v2")
    }


SLOTS = """
import fcntl, signal
signal.signal(signal.SIGTERM, signal.SIG_IGN)
fcntl.flock(file := open("gpu-" + os.environ["CUDA_VISIBLE_DEVICES"], "w"), 6)  # at once, or fail
assert os.environ["ASKTELL_SLOT"] == sys.argv[1]
print(sys.argv[1], file=file, flush=True)
time.sleep(100 if os.path.exists("hang") else 0.1)
print(os.environ["n"])
"""


def test_each_job_has_its_own_devices_also_after_a_kill(cli):
    options = (*RUN, "--devices", "5,2+3")
    cli(*RUN, "-h", space=GRID, script=SLOTS)
    Path("hang").touch()
    command = [sys.executable, "-m", "asktell", *options, "--", sys.executable, "-S", "train.py"]
    with subprocess.Popen([*command, "{slot}"]) as job:
        while job.poll() is None and sum(p.stat().st_size for p in Path().glob("gpu-*")) < 4:
            pass
        job.kill()
    os.remove("hang")
    subprocess.run([*command, "{slot}"], check=True)
    assert scores() == list(range(8))
    assert {p.name: p.read_text() for p in Path().glob("gpu-*")} == {
        "gpu-5": "0\n",
        "gpu-2,3": "1\n",
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--devices", "0,1", "--jobs", 3], "name it again"),
        (["--devices", "cuda:0"], "such as 0,1,2,3"),
        (["--devices", "2,3", "--jobs", 1], "devices 3 idle"),
        (["--devices", "0"], "outside CUDA_VISIBLE_DEVICES=2,3"),
    ],
)
def test_devices_that_do_not_fit(cli, monkeypatch, words, message):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    assert message in cli(*RUN, "--trials", 1, *words, space=GRID, script="print(1)").err


TEMPLATES = {
    "a.yaml": """# {v} stays, as does ${v}
bare: {v}  # a comment
quoted: '{v}'
inner: run-{t}/{trial}
block: |
  <{t}>
flow: [{v}, {k: "{t}!"}, "{epoch:02d} ${t} {{v}}"]
off: {gone}
""",
    "a.json": """{"bare": {v}, "quoted": "{v}", "inner": "run-{t}/{trial}", "block": "<{t}>\\n",
"flow": [{v}, {"k": "{t}!"}, "{epoch:02d} ${t} {{v}}"], "off": {gone}}""",
    "a.toml": """bare = {v}  # it's {v}
quoted = '{v}'
inner = 'run-{t}/{trial}'
block = '''
<{t}>
'''
off = {gone}
flow = [{v}, {k = "{t}!"}, "{epoch:02d} ${t} {{v}}"]
""",
}
TEXTS = st.text() | st.sampled_from(["no", "1e3", "null", "a: b # c", '", "x": "', "{t}", "\\"])
PLAIN = TEXTS | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False)


@pytest.mark.parametrize("name", TEMPLATES)
@given(value=PLAIN | st.lists(PLAIN) | st.dictionaries(st.text(max_size=9), PLAIN), text=TEXTS)
def test_a_value_stays_one_value_in_a_config_file(name, value, text, tmp_path_factory):
    (path := tmp_path_factory.getbasetemp() / name).write_text(TEMPLATES[name])
    filled = ConfigFile(path, ["v", "t", "gone"], ["trial"]).filled(
        {"v": value, "t": text, "trial": 7}
    )
    loaded = {"a.yaml": yaml.safe_load, "a.json": json.loads, "a.toml": tomllib.loads}[name](filled)
    assert loaded.pop(False if name == "a.yaml" else "off", None) is None
    assert loaded == {
        "bare": value,
        "quoted": value,
        "inner": f"run-{text}/7",
        "block": f"<{text}>\n",
        "flow": [value, {"k": f"{text}!"}, "{epoch:02d} ${t} {v}"],
    }
    assert type(loaded["bare"]) is type(value)


def test_other_braces_in_a_templates_text_stay(tmp_path):
    (path := tmp_path / "a.yaml").write_text("prompt: |\n  Q: {question}\nout: a/{trail}\nb: -{x}")
    with pytest.warns(UserWarning, match="did you mean {trial}"):
        filled = ConfigFile(path, ["x"], ["trial"]).filled({"x": 1e-5})
    assert yaml.safe_load(filled) == {"prompt": "Q: {question}\n", "out": "a/{trail}", "b": -1e-5}


def test_each_trial_gets_its_config_file(cli):
    Path("config.json").write_text('{"n": {n}}')
    options = {"script": "print(json.load(open(sys.argv[1]))['n'])", "args": ["{config}"]}
    cli(*RUN, "--template", "config.json", "-j", 2, space=GRID, **options)
    assert scores() == list(range(8)) and Path("run.logs/trial-3.json").read_text() == '{"n": 3}'
    Path("config.json").write_text('{"n": {n}, "data": "south"}')
    assert "metadata 'template'" in cli(*RUN, "--template", "config.json", **options).err


@pytest.mark.parametrize(
    ("name", "text", "argument", "message"),
    [
        ("a.yaml", "rate: {rate}", "a.yaml", "needs {config}"),
        ("a.yaml", "rate: {rate}\nother: {rte}", "{config}", "did you mean {rate}"),
        ("a.json", '{"a": {rate}, "b": {Rate}}', "{config}", "did you mean {rate}"),
        ("a.yaml", "rate: {rate:.3f}", "{config}", "without :.3f"),
        ("a.yaml", "rate: {{rate}}", "{config}", "no placeholder"),
        ("a.yaml", "rate: '{rate}", "{config}", "no YAML"),
        ("a.toml", "out = run-{rate}", "{config}", "put run-{rate} in quotes"),
        ("a.ini", "rate = {rate}", "{config}", "must end in"),
    ],
)
def test_a_mistake_in_a_template_is_named(cli, name, text, argument, message):
    Path(name).write_text(text)
    space = '[space]\nrate = {type = "float", low = 0, high = 1}'
    done = cli(*RUN, "--trials", 1, "--template", name, "--", "true", argument, space=space)
    assert done.code == 1 and message in done.err and not Path("run.json").exists()

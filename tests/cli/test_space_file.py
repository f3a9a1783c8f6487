"""The space file, as people type and save it."""

import json
import re
import warnings

import pytest

import asktell
from asktell import Choice, Float, Int
from asktell.cli.space_file import read_search

TOML = """direction = "maximize"  # it's a score
require = ["depth >= 2"]

[space]
rate = { type = "float", low = 1e-4, high = 0.5, log = true }
depth = { type = "int", low = -1, high = 1000 }
solver = { type = "choice", options = ["sgd", "café #1, // x"] }
momentum = { type = "float", low = 0, high = 0.99, when = { solver = "sgd" } }
"""
DATA = {
    "direction": "maximize",
    "require": ["depth >= 2"],
    "space": {
        "rate": {"type": "float", "low": 1e-4, "high": 0.5, "log": True},
        "depth": {"type": "int", "low": -1, "high": 1000},
        "solver": {"type": "choice", "options": ["sgd", "café #1, // x"]},
        "momentum": {"type": "float", "low": 0, "high": 0.99, "when": {"solver": "sgd"}},
    },
}
JSON = json.dumps(DATA, indent=2, ensure_ascii=False)
SPACE = asktell.Space(
    {
        "rate": Float(1e-4, 0.5, log=True),
        "depth": Int(-1, 1000),
        "solver": Choice(["sgd", "café #1, // x"]),
        "momentum": Float(0, 0.99, when={"solver": "sgd"}),
    },
    require="depth >= 2",
)


@pytest.fixture
def read(tmp_path):
    def call(content):
        path = tmp_path / "space.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(action="error", category=UserWarning):
            return read_search(path, tmp_path / "run.json", None)

    return call


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_ways_to_save_it(read, text, newline, encoding):
    optimizer = read(text.replace("\n", newline).encode(encoding))
    assert (optimizer.space, optimizer.direction) == (SPACE, "maximize")


TYPED = {
    "Python's True": TOML.replace("true", "True"),
    "no leading zero": TOML.replace("0.5", ".5").replace("1000", "1000."),
    "quoted values": TOML.replace("1e-4", '"1e-4"').replace("true", '"true"'),
    "grouped digits": TOML.replace("1000", "1_000"),
    "capitals": TOML.replace("[space]", "[Space]").replace('"int", low', '"Int", LOW'),
    "British": TOML.replace("maximize", "Maximise"),
    "single quotes": TOML.replace('"', "'"),
    "curly quotes": re.sub('"(.*?)"', "\u201c\\1\u201d", TOML),
    "pasted": TOML.replace(" = ", "\xa0=\u200b ").replace("-1,", "\u22121,"),
    "several lines": TOML.replace("{ type", "{\n  type").replace(" }\n", ",\n}\n"),
    "sections": TOML.split("momentum")[0]
    + '[space.momentum]\ntype = "float"\nlow = 0\nhigh = 0.99\nwhen.solver = "sgd"',
    "only options": TOML.replace('type = "choice", ', ""),
    "a list of words": re.sub(r'\{ type = "choice", options = (.*) \}', r"\1", TOML),
    "in a Markdown fence": f"```toml\n{TOML}```\n",
    "JSON with comments": "// search\n" + JSON.replace('"space"', '/* all */ "space"'),
    "JSON with last commas": re.sub(r"(\n *[}\]])", r",\1", JSON),
    "a Python dict": repr(DATA | {"seed": None}),
}


@pytest.mark.parametrize("name", TYPED)
def test_ways_to_type_it(read, name):
    optimizer = read(TYPED[name])
    assert (optimizer.space, optimizer.direction) == (SPACE, "maximize")


def test_a_windows_code_page(read):
    assert read(("# größer\n" + TOML.replace("é", "e")).encode("cp1252")).space["depth"].low == -1
    with pytest.raises(UserWarning, match=r"Windows-1252.*café"):
        read(TOML.encode("cp1252"))
    with pytest.raises(asktell.AskTellError, match="not in UTF-8"):
        read(TOML.replace("café", "кафе").encode("cp1251"))


def test_options_dotted_names_and_constants(read, tmp_path):
    (tmp_path / "old.csv").write_text("model.depth,score\n1,5\n2,3\n")
    optimizer = read("""algorithm = "CMA-ES"
budget = "30"
related = ["old.csv"]
[space]
data = 'C:\\new\\table.csv'
model.depth = { type = "int", low = 1, high = 3 }
model.type = { options = ["1e-3", "true", [64, 64]], when = { model.depth = 2 } }
""")
    assert (type(optimizer), optimizer.budget) == (asktell.CMAES, 30)
    assert optimizer.space["model.type"] == Choice(
        ["1e-3", "true", [64, 64]], when={"model.depth": 2}
    )
    assert optimizer.ask().params["data"] == "C:\\new\\table.csv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"int"', '"integer"', "space.depth: .*did you mean `int`"),
        ('"choice"', '"chioce"', "space.solver: .*did you mean `choice`"),
        ("low = -1", "min = -1", "space.depth: .*`min`; did you mean `low`"),
        ("log = true", "lgo = true", "space.rate: .*did you mean `log`"),
        ("log = true", 'log = "no"', "space.rate: log must be True or False"),
        ('type = "int", ', "", "space.depth: it lacks its type"),
        (", high = 1000", "", "space.depth: .* needs high"),
        ("low = -1", "low = 0.5", "space.depth: .*whole number"),
        ("low = 1e-4", "low = 0", "space.rate: .*log scale needs low above 0"),
        ('"int", low = -1, high = 1000', '"int", options = [1]', 'did you mean type = "choice"'),
        ("{ solver =", "{ solvr =", "space.momentum: .*did you mean `solver`"),
        ('= "sgd" }', '= "SGD" }', "space.momentum: .*did you mean `sgd`"),
        ("direction", "directon", "did you mean `direction`"),
        ("maximize", "maximum", "direction: .*did you mean `maximize`"),
        ("[space]", "[params]", "did you mean `space`"),
        ("[space]", "", r"rate looks like a parameter.*\[space\]"),
        ("[space]", "n_trials = 5\n[space]", "did you mean `budget`"),
        ("[space]", 'algorithm = "psoo"\n[space]', "did you mean `pso`"),
        ("[space]", "inertia = 0.5\n[space]", 'algorithm = "pso"'),
        ("[space]", "[space]\nbudget = 5", r"space.budget: .*above \[space\]"),
        ("[space]", "[space]\nwidth = [1, 100]", "space.width: .*a range or options"),
        ("[space]", '[space]\nwidth = "1..100"', "space.width: .*constant text"),
        ("[space]", '[space]\ndata = "C:\\new"', "backslash"),
        ("[space]", '[space]\ndata = "data\\train.csv"', "backslash"),
        ("[space]", "[space]\ndepth = 3", "line 7 .*given twice"),
        ("[space]", "[space]\nd = { options = [0,1, 2,5] }", "line 5: .*decimal commas"),
        ("[space]", '[space]\ndata = "C:\\experiments"', "backslash"),
        ("[space]", "[space]\nd = { options = [0.1, 0,5] }", "decimal commas"),
        ("[space]", "[space]\nd = 1024//8", "write the number out"),
        ("[space]", '[space]\nd = { tpye = "int", lwo = 0, hihg = 1 }', "did you mean `type`"),
        ("0.5", "0,5", "line 5 .*without commas"),
        ('"int"', "int", "line 6 .*in quotes"),
        ("1e-4", "10**-4", "line 5 .*write the number out"),
        ("depth >= 2", "dept >= 2", "dept"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_likely_meaning(read, old, new, message):
    with pytest.raises(asktell.AskTellError, match=rf"space\.toml.*{message}"):
        read(TOML.replace(old, new, 1))


@pytest.mark.parametrize(
    "line",
    [
        *('goal = "maximize"', 'directon = "max"', "n_trials = 20", 'lr = "1e-4, 1e-1"'),
        *('lr = "0.1-0.5"', 's = "sgd,adam"', 's = ["sgd, adam", "rms"]', r'p = "runs\x64"'),
    ],
)
def test_a_doubtful_entry_gets_a_warning(read, line):
    with pytest.raises(UserWarning, match=r"space\.toml"):
        read(TOML + line)


def test_groups_of_plain_entries_and_strings_over_several_lines(read):
    space = read(TOML + 'model.act = ["auto", 0.5]\nmodel.name = """a\\"""\nb.txt"""').space
    assert space["model.act"] == Choice(["auto", 0.5])
    assert space["model.name"] == Choice(['a"""\nb.txt'])


def test_a_repeated_json_key_is_refused(read):
    with pytest.raises(asktell.AskTellError, match="'rate' is given twice"):
        read(JSON.replace('"depth":', '"rate":'))


def test_parameters_may_be_put_in_another_order(cli):
    cli("init", "space.toml", space=TOML)
    head, _, parameters = TOML.partition("[space]")
    shuffled = "\n".join([head, "[space]", *reversed(parameters.splitlines())])
    assert cli("init", "space.toml", space=shuffled).code == 0

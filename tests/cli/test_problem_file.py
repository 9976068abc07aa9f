import contextlib
import dataclasses
import re
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncdfo
from asyncdfo import ProblemError
from asyncdfo._cli.problem_file.blocks import BLOCK_KEYS, keys_by_kind
from asyncdfo._cli.problem_file.document import MAX_BYTES, Document
from asyncdfo._cli.problem_file.loader import OPTION_KEYS, REGULARIZER_KEYS, VARIABLE_KEYS, ProblemFile
from asyncdfo._cli.problem_file.scan import items

CLEAN = """\
# Étude à 80 °C
[variables]
T = { start = 75, lower = 70, upper = 100 }
b = { start = [3.5, 3], lower = 2, upper = 7 }

[blocks."réacteur süd"]
command = "echo {T} {b}"
timeout = 60

[blocks.south]
function = "south.py:loss"

[constraints]
supply = "sum(b) <= 8"

[options]
max_evals = 500
"""


@pytest.fixture
def load(desk):
    desk.write("south.py", "def loss(b, T):\n    return b @ b + T\n")

    def load(text):
        path = desk.folder / "problem.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return ProblemFile(path).compile()

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_alike_however_it_was_saved(load, encoding, line_end):
    compiled = load(CLEAN.replace("\n", line_end).encode(encoding))
    inputs = {block.name: block.input_names for block in compiled.blocks}
    assert inputs == {"réacteur süd": ("T", "b"), "south": ("b", "T")}
    assert compiled.x(compiled.form.start).tolist() == [75, 3.5, 3]
    assert compiled.options.max_evals == 500
    with pytest.raises(ProblemError, match="line 8: "):
        load(CLEAN.replace("timeout", "timout").replace("\n", line_end).encode(encoding))


COMMAND = '"echo {T} {b}"'
SLIPS = [
    # Unknown keys and names.
    ("[constraints]", "[constraint]", 13, "Did you mean 'constraints'?"),
    ("upper = 100", "uper = 100", 3, "Variable 'T' has no key 'uper'. Did you mean 'upper'?"),
    ("timeout", "time_out", 8, "Did you mean 'timeout'?"),
    ("function", "fuction", 11, "Did you mean 'function'?"),
    ("max_evals", "maxevals", 17, "Did you mean 'max_evals'?"),
    ("{T}", "{t}", 7, "Did you mean 'T'?"),
    ("timeout = 60", 'inputs = ["T", "bb"]', 8, "Did you mean 'b'?"),
    ("sum(b)", "sum(bb)", 14, "Did you mean 'b'?"),
    ("sum(b)", "soth.cost", 14, "Did you mean 'south'?"),
    ("south.py", "soutj.py", 11, "Did you mean 'south.py'?"),
    (":loss", ":los", 11, "Did you mean 'loss'?"),
    ("timeout = 60", 'protocol = "nomda"', 8, "Did you mean 'nomad'?"),
    ("timeout = 60", 'pool = "seat"\n[pools]\nseats = 2', 8, "Did you mean 'seats'?"),
    ("[options]", "[regularizers]\nb = { l_1 = 1 }\n[options]", 17, "Did you mean 'l1'?"),
    ("[options]", "[regularizers]\nbb = { l1 = 1 }\n[options]", 17, "Did you mean 'b'?"),
    # Right keys in a wrong place or with a wrong value.
    ("# Étude", "max_evals = 3 #", 1, "belongs under the heading [options]"),
    ("timeout = 60", "aprepro = true", 8, 'only with protocol = "dakota"'),
    ("timeout = 60", 'function = "south.py:loss"', 6, "has both"),
    ("[blocks.south]", "[blocks.south.v2]", 10, "name with a dot in quotes"),
    ("[blocks.south]", "[blocks]", 11, "heading with its name"),
    ("[options]", "[[options]]", 16, "single brackets"),
    ("start = 75, ", "", 3, "has no start"),
    ("lower = 70", "lower = 700", 3, "Swap them"),
    ("timeout = 60", 'timeout = "60"', 8, "timeout"),
    ("timeout = 60", "retries = -1", 8, "whole number"),
    ("timeout = 60", "timeout = 60\n[pools]\nseats = 0", 10, "seats"),
    ("= 500", "= 0", 17, "whole number"),
    (":loss", ":loss()", 11, "no brackets"),
    ("start = 75", "start = 75, size = 1e9", 3, "at most 1,000,000"),
    # Windows paths, also where TOML takes them.
    (COMMAND, r'"C:\Users\me\sim.exe {T}"', 7, "backslashes"),
    (COMMAND, r'"C:\temp\new {T}"', 7, "backslashes"),
    (COMMAND, r'"echo tools\run.py {T}"', 7, "backslashes"),
    (COMMAND, r'["echo", ".\bin\reactor", "{T}"]', 7, "backslashes"),
    (COMMAND, r"'C:\temp\new {T}'", 7, "backslashes"),
    (COMMAND, r'"echo C:\\temp\\new {T}"', 7, "backslashes"),
    ("timeout = 60", 'files = [\n"a",\n"data\\table"]', 10, "backslashes"),
    ("timeout = 60", r'files = ["C:\temp\"]', 8, "backslashes"),
    ("south.py", r"models\reactor.py", 11, "backslashes"),
    ("timeout = 60", r'outputs = { cost = "loss = (\S+)" }', 8, "single quotes"),
    ("timeout = 60", r'outputs = { cost = "\bloss = (.*)" }', 8, "single quotes"),
    # Word processors and web pages.
    (COMMAND, "“echo {T} {b}”", 7, "smart quotes"),
    (COMMAND, '"echo {T} {b}”', 7, "smart quotes"),
    (COMMAND, '"echo “my deck” {T}"', 7, "smart quotes"),
    (COMMAND, '"echo –fast {T}"', 7, "typographic dash"),
    (COMMAND, '"echo\xa0{T}"', 7, "no-break"),
    ("timeout = 60", "timeout =\xa060", 8, "no-break space"),
    ("lower = 70", "lower = −70", 3, "plain hyphen"),
    ("# Étude", "```toml #", 1, "code fence"),
    # Decimal commas.
    ("start = 75", "start = 75,5", 3, "decimal comma"),
    ("timeout = 60", "timeout = 1,5", 8, "decimal comma"),
    ("[3.5, 3]", "[1,5]", 4, "Write 1.5 for one number"),
    ("[3.5, 3]", "[3,5, 3,25]", 4, "decimal comma"),
    ("[3.5, 3]", "[2, 3,5]", 4, "Write 3.5"),
    ("[3.5, 3]", "[3,05]", 4, "decimal comma"),
    ("[3.5, 3]", "[3,5; 3]", 4, "decimal comma"),
    ("<= 8", "<= 8,5", 14, "comma"),
    # Other languages' habits.
    ("timeout = 60", "timeout = .5", 8, "digit on each side"),
    ("timeout = 60", "timeout = 60 s", 8, "no unit"),
    ("timeout = 60", "timeout: 60", 8, "equals sign"),
    ("timeout = 60", "smooth = False", 8, "lower case"),
    ("timeout = 60", "timeout = 6\ntimeout = 7", 9, "already in use"),
    ("upper = 100", "upper = None", 3, "leave the key out"),
    ("lower = 70, ", "\nlower = 70, ", 3, "must end on the line where it begins"),
    ('"south.py:loss"', "south.py:loss", 11, "Put text in quotes"),
    ('"réacteur süd"', "réacteur", 6, "accents in quotes"),
    (COMMAND, '"echo {T}', 7, "closing quote"),
    (COMMAND, "'echo {T}", 7, "closing quote"),
    (COMMAND, '"""echo {T}', 7, "closing quote"),
    ("= 500", "= [500,", 17, "ends before"),
    # Limits.
    ("= 500", "= " + "[" * 5000, 17, "nest at most"),
    ("max_evals", "a." * 100 + "a", 17, "nest at most"),
    ("= 500", "= " + "9" * 5000, 17, "at most 1,000 characters"),
]


@pytest.mark.parametrize(("right", "wrong", "line", "advice"), SLIPS, ids=[slip[1][:30] for slip in SLIPS])
def test_a_slip_is_told_with_its_line_and_cause(load, right, wrong, line, advice):
    with pytest.raises(ProblemError) as caught:
        load(CLEAN.replace(right, wrong, 1))
    place, _, message = str(caught.value).partition(": ")
    assert advice in message.partition(f"\n    {line} | ")[0]
    assert place.endswith(f"problem.toml, line {line}")


@pytest.mark.parametrize(
    "line",
    [
        r'blocks.a.command = ["python", "-c", "import sys\nprint(sys.argv[1])\nsys.exit(0)", "{x}"]',
        r'blocks.a.command = "printf %s\\n {x}"',
        r"""blocks.a.command = ['grep', '-o', 'a\.out\b']""",
        'blocks.a.command = "./l’usine-a–b {x}"',
        r'blocks.a.request = "{x}\t{y}\n"',
        r'blocks.a.outputs.cost = "total\n(.*)"',
        r'blocks."a\tb “c”".timeout = 1  # C:\temp, “quoted”, [1,5]',
        "blocks.a.exit_codes = [0,1]",
        "variables.x = { start = [1,2,3], lower = [0,0], upper = [1, 5], scale = [0.5,1] }",
        "variables.x = [-1,-5]",
    ],
)
def test_what_only_looks_like_a_slip_is_left_alone(desk, line):
    assert Document(desk.write("problem.toml", line)).data == tomllib.loads(line)


def test_a_file_that_is_too_large_or_empty_is_refused(load):
    with pytest.raises(ProblemError, match="limit of 4 MB"):
        load(b"#" * (MAX_BYTES + 1))
    with pytest.raises(ProblemError, match=r"nothing under \[variables\]"):
        load("")


def test_every_setting_of_a_block_and_every_option_has_a_key(load):
    block = {
        "inputs": ["b", "T"], "smooth": False, "noise": 0.5, "retries": 2, "fail_above": 1e6,
        "max_parallel": 3, "pool": "seats", "resources": {"GPU": 1}, "constants": {}, "cases": {},
        "observed": [1.5, 2.5], "loss": "huber", "loss_threshold": 2, "earlier": [], "thread_safe": True,
        "job": {"scheduler": "slurm"}, "links": {},
    }  # fmt: skip
    options = {
        "max_evals": 9, "tolerance": 1e-3, "radius": 0.3, "maximize": True, "preset": "published",
        "penalty": 5, "batch": 2, "workers": 3, "seed": 4, "keep_folders": True, "search": "global",
        "max_time": 90,
    }  # fmt: skip

    def toml(table):
        text = "".join(f"{key} = {value!r}\n" for key, value in table.items())
        return text.replace("True", "true").replace("False", "false").replace("':", "' =")

    text = CLEAN.replace("timeout = 60\n", toml(block)).replace("max_evals = 500\n", toml(options))
    compiled = load(text + "[pools]\nseats = 2\n[objective]\nmaximize = 'T'\n")
    read = compiled.problem.blocks["réacteur süd"]
    assert {field.name: getattr(read, field.name) for field in dataclasses.fields(read)[1:]} == block
    assert dataclasses.asdict(compiled.options) == options | {
        "prior_weight": 1,
        "target_misfit": None,
        "accuracy": None,
        "priority": "calls",
    }
    assert load(CLEAN.replace("max_evals = 500", 'priority = "time"')).options.priority == "time"
    assert load(CLEAN.replace("max_evals = 500", "accuracy = 0.5")).options.accuracy == 0.5
    assert compiled.problem.pools == {"seats": 2}


@pytest.mark.parametrize(
    ("keys", "adapter"),
    [
        ('command = "cat deck"\ntemplate = "deck"\noutputs.cost = "(.+)"\nenv.A = "b"', "Command"),
        ('command = "cat"\nprotocol = "nomad"\ninputs = ["T"]\noutputs = "OBJ PB"', "Nomad"),
        ('command = "cp"\nprotocol = "dakota"\ninputs = ["T"]\naprepro = true', "Dakota"),
        ('command = "cat"\nprotocol = "worker"\ninputs = ["T"]\ntimeout = 5', "Worker"),
        ('command = "true"\nprotocol = "pest"\ntemplate.in = "a.tpl"\ninstructions.in = "a.ins"', "Pest"),
        ('function = "south.py:loss"\ntimeout = 5', "Isolated"),
        ('function = "south.py:loss"\nisolated = true', "Isolated"),
    ],
)
def test_each_kind_of_block_gets_its_adapter(load, desk, keys, adapter):
    desk.write("deck", "{T}")
    desk.write("a.tpl", "ptf ~\n~ T        ~\n")
    desk.write("a.ins", "pif @\nl1 !cost!\n")
    block = load(f"variables = {{ T = 1, b = [1] }}\n[blocks.unit]\n{keys}").blocks[0]
    assert type(block.block.simulator) is getattr(asyncdfo, adapter)
    assert "T" in block.input_names


def test_the_manual_names_every_key():
    manual = (Path(__file__).parents[2] / "docs/problem-file.md").read_text(encoding="utf-8")
    for keys in (VARIABLE_KEYS, REGULARIZER_KEYS, OPTION_KEYS, BLOCK_KEYS, *keys_by_kind().values()):
        assert [key for key in keys if f"`{key}" not in manual] == []


def test_regularizers_reach_the_answer(load, desk):
    desk.write(
        "terms.py",
        """
        def fit(w, u, v):
            return (w[0] - 3) ** 2 + (w[1] - 0.2) ** 2 + (u + 1) ** 2 + (v - 2) ** 2

        def value(x):
            return x @ x

        def prox(x, step):
            return x / (1 + 2 * step)
        """,
    )
    compiled = load(
        """
        variables = { w = { start = 1, size = 2 }, u = 1, v = 0.5 }
        blocks.fit.function = "terms.py:fit"
        [regularizers]
        w = { l1 = 1, ridge = 2, upper = 9 }
        u = { nonnegative = true }
        v = { value = "terms.py:value", prox = "terms.py:prox" }
        """
    )
    np.testing.assert_allclose(asyncdfo.solve(compiled.problem, max_evals=400).x, [1.25, 0, 0, 1], atol=1e-3)


def test_the_comments_of_the_starter_file_are_right_once_they_are_switched_on(load, desk):
    starter = files("asyncdfo._cli") / "starter"
    for name in ("heater.py", "pump.py"):
        desk.write(name, (starter / name).read_text())
    desk.write("deck.in", "{flow}")
    desk.write("mesh.dat", "")
    lines = (starter / "problem.toml").read_text().splitlines()
    compiled = load("\n".join(line.removeprefix("# ") if " = " in line else line for line in lines))
    assert compiled.options.maximize
    assert not compiled.blocks[0].block.smooth


KEYS = st.sampled_from(
    [
        *[
            "variables",
            "blocks",
            "constraints",
            "regularizers",
            "pools",
            "options",
            "T",
            "b",
            "south",
            "start",
            "lower",
            "size",
            "scale",
        ],
        *[
            "command",
            "function",
            "fmu",
            "protocol",
            "inputs",
            "outputs",
            "template",
            "files",
            "env",
            "timeout",
            "isolated",
            "noise",
            "pool",
        ],
        *[
            "resources",
            "stdin",
            "exit_codes",
            "instructions",
            "request",
            "l1",
            "prox",
            "value",
            "nonnegative",
            "max_evals",
            "preset",
        ],
    ]
)
VALUES = st.recursive(
    st.sampled_from(
        [
            *[
                "0",
                "-1",
                "2.5",
                "inf",
                "nan",
                "1e400",
                "true",
                "1979-05-27",
                "07:32:00",
                "''",
                "'T'",
                "'nomad'",
                "'pest'",
                "'worker'",
                "'dakota'",
            ],
            *(
                "9" * 400,
                '"\\u0000"',
                "'south.py:loss'",
                "'echo {T}'",
                "'{'",
                "'('",
                "'.'",
                "'T <= 1'",
                "':'",
            ),
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda values: f"[{', '.join(values)}]")
        | st.builds("{{ {} = {} }}".format, KEYS, inner)
    ),
    max_leaves=3,
)
PIECES = st.text(max_size=4) | KEYS | VALUES | st.sampled_from([*"[]{}=,.#\"'\\\n ", '"""', "'''"])


@pytest.mark.slow
def test_no_text_gives_a_traceback(load):
    @settings(max_examples=300)
    @given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 8), PIECES), min_size=1, max_size=3))
    def edited(edits):
        text = CLEAN
        for at, length, piece in edits:
            text = text[:at] + piece + text[at + length :]
        with contextlib.suppress(ProblemError):
            load(text)

    @settings(max_examples=400)
    @given(st.integers(0, CLEAN.count("\n")), st.booleans(), KEYS, VALUES)
    def well_formed(at, replace, key, value):
        lines = CLEAN.split("\n")
        lines[at : at + replace] = [f"{key} = {value}"]
        with contextlib.suppress(ProblemError):
            load("\n".join(lines))

    @settings(max_examples=100)
    @given(st.binary(max_size=40) | st.lists(PIECES, max_size=12).map("".join))
    def arbitrary(text):
        with pytest.raises(ProblemError):
            load(text)

    edited()
    well_formed()
    arbitrary()


def test_keys_are_found_in_every_form_that_toml_allows():
    text = """
        a.b = 1  # c = 2
        "q.r".'s' = '''
        fake = 1 '''
        [t . u]
        v = { w = [1, { x = "}" }], y.z = 2 }
        list = [
          [], # ]
          "]",
        ]
        [[many]]
        "" = {}
        last = 1
    """
    found = {item.place: text.count("\n", 0, item.start) for item in items(text) if item.kind == "key"}
    assert found == {
        ("a", "b"): 1, ("q.r", "s"): 2, ("t", "u"): 4, ("t", "u", "v"): 5, ("t", "u", "v", "w"): 5,
        ("t", "u", "v", "w", "x"): 5, ("t", "u", "v", "y", "z"): 5, ("t", "u", "list"): 6, ("many",): 10,
        ("many", ""): 11, ("many", "last"): 12,
    }  # fmt: skip


@pytest.mark.parametrize(
    ("variable", "options", "advice"),
    [
        ("start = 1, min = 0", "", "line 2: Variable 'x' has no key 'min'. Use 'lower'."),
        ("start = 1", "timeout = 5", "line 6: 'timeout' is a setting of each block"),
    ],
)
def test_a_key_from_elsewhere_is_sent_to_its_place(load, variable, options, advice):
    with pytest.raises(ProblemError, match=re.escape(advice)):
        load(f'[variables]\nx = {{ {variable} }}\n[blocks.a]\ncommand = "echo {{x}}"\n[options]\n{options}')


def test_a_fixed_variable_needs_no_start(load):
    file = load('variables.x = { lower = 2, upper = 2 }\nblocks.a.command = "echo {x}"')
    assert file.problem.variables["x"].start == 2


SIZING = """\
[variables]
R = { start = 1e4, lower = 1e3, upper = 1e6, log = true }

[blocks.amp]
command = "echo {R} {load} {temp}"
constants = { load = 50 }
cases = { cold = { temp = -40 }, hot = { temp = 125, load = "open" } }

[objective]
maximize = "min(amp.cost) / R"

[options]
max_evals = 500
"""


def test_log_scales_cases_and_an_objective(load):
    compiled = load(SIZING)
    assert compiled.options.maximize and compiled.log.tolist() == [True]
    assert {block.name: block.block.constants for block in compiled.blocks} == {
        "amp.cold": {"load": 50, "temp": -40},
        "amp.hot": {"load": "open", "temp": 125},
    }


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("log = true", 'scale = "log"', "line 2: .*write log = true"),
        ("start = 1e4", 'start = "10k"', "line 2: .*write 10e3"),
        ("lower = 1e3", "lower = 0", "line 2: .*lower bound must be above 0"),
        ("{ temp = -40 }", "{ temp = -40, tmep = 1 }", "line 7: .*'tmep' never reaches"),
        ("load = 50", "load = true", "line 6: .*number or text"),
        ("min(amp.cost)", "amp.cost", "line 10: The objective: .*cases cold and hot"),
        ("/ R", "/ (R", r"line 10: The objective: at character 19.*expected '\)'"),
        ("maximize", "maximise", "line 10: .*Did you mean 'maximize'"),
        ("[objective]", '[objective]\nminimize = "R"', "line 9: .*one formula"),
        ("max_evals = 500", "maximize = false", "line 13: This contradicts"),
        ("[variables]", 'minimize = "R"\n[variables]', r"line 1: .*under the heading \[objective\]"),
    ],
)
def test_slips_in_sizing_get_their_line(load, old, new, advice):
    with pytest.raises(ProblemError, match=advice):
        load(SIZING.replace(old, new))


def test_the_sizes_of_all_variables_have_a_limit(load):
    many = "".join(f"v{number} = {{ start = 0, size = 1000000 }}\n" for number in range(300))
    with pytest.raises(ProblemError, match=r"line 5: Variable 'v2'.*3,000,000 entries in all"):
        load(CLEAN.replace("[variables]\n", "[variables]\n" + many))

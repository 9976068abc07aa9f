"""Drivers and files that were written for NOMAD, Dakota and PEST."""

import contextlib
from functools import partial
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import CallFailed, Command, Dakota, Nomad, Pest, ProblemError
from asyncdfo.adapters._reading.instructions import Instructions
from asyncdfo.adapters.pest import _template
from tests.adapters.support import cost, failure, reading, write

INPUTS = {"T": 0.1 + 0.2, "v": np.array([1.0, -2.0])}


def test_nomad_reads_the_first_line_in_the_declared_order(tmp_path):
    write(tmp_path / "bb", '#!/bin/sh\nread a b c < "$1"; echo "$c 1 $a text $b"; echo 9 9')
    driver = Nomad("$sh bb", outputs="PB CNT_EVAL obj - EB", folder=tmp_path)
    assert reading(driver, INPUTS).outputs == {"c1": -2, "cost": 0.1 + 0.2, "c2": 1}
    assert driver.limits == {"c1": (-inf, 0), "c2": (-inf, 0)}
    assert Nomad("bb", outputs={"mass": "OBJ", "stress": "CSTR"}).output_names == ("cost", "stress")


def test_nomad_outputs_by_name_have_no_limits():
    driver = Nomad(["sh", "-c", "echo 7 2"], outputs=["steam", "cost"])
    assert reading(driver, INPUTS).outputs == {"steam": 7, "cost": 2}
    assert driver.limits == {}
    with pytest.raises(ProblemError, match="Did you mean 'OBJ'"):
        Nomad("bb", outputs="OJB PB")


def test_a_table_of_templates_the_wrong_way_round(tmp_path):
    write(tmp_path / "model.tpl", "ptf ~")
    for adapter in (Command, partial(Pest, instructions={})):
        with pytest.raises(ProblemError, match=r'did you mean { "model\.in" = "model\.tpl" }'):
            adapter("model", template={"model.tpl": "model.in"}, folder=tmp_path)


def test_nomad_without_redirection():
    assert cost(Nomad(["sh", "-c", "echo step 1; echo 4 > $0.output"]), x=1.0) == 4


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 1 2; exit 1", "exit code 1"),
        (":", "0 values"),
        ("echo 1", "1 values"),
        ("echo 1 1e20", "fail_above"),
    ],
)
def test_nomad_failures(script, cause):
    assert cause in failure(Nomad(["sh", "-c", script], outputs="OBJ PB"), INPUTS)


def dakota_parameters(tmp_path, **settings):
    driver = Dakota(["sh", "-c", "cp $0 ../copy; echo 1 2 > $1"], outputs=["mass", "c <= 0"], **settings)
    assert reading(driver, INPUTS, workspace=tmp_path).inputs is None
    return (tmp_path / "copy").read_text().splitlines()


def test_dakota_standard_parameters(tmp_path):
    rows = [
        *(
            "3 variables",
            "3.000000000000000e-01 T",
            "1.000000000000000e+00 v_1",
            "-2.000000000000000e+00 v_2",
        ),
        *("2 functions", "1 ASV_1:mass", "1 ASV_2:c", "3 derivative_variables"),
        *("1 DVV_1:T", "2 DVV_2:v_1", "3 DVV_3:v_2", "0 analysis_components", "1 eval_id", "0 metadata"),
    ]
    expected = [" " * 21 + value.rjust(22) + " " + tag for value, tag in map(str.split, rows)]
    assert dakota_parameters(tmp_path, parameters_file="in.1", results_file="out.1") == expected


def test_dakota_aprepro_parameters(tmp_path):
    lines = [" ".join(line.split()) for line in dakota_parameters(tmp_path, aprepro=True)]
    assert lines[:2] == ["{ DAKOTA_VARS = 3 }", "{ T = 3.000000000000000e-01 }"]
    assert lines[4:8] == [
        "{ DAKOTA_FNS = 2 }",
        "{ ASV_1:mass = 1 }",
        "{ ASV_2:c = 1 }",
        "{ DAKOTA_DER_VARS = 3 }",
    ]
    assert lines[-3:] == ["{ DAKOTA_AN_COMPS = 0 }", "{ DAKOTA_EVAL_ID = 1 }", "{ DAKOTA_METADATA = 0 }"]


def dakota(results, code=0):
    script = f"printf '{results}' > $1; exit {code}"
    return Dakota(["sh", "-c", script], outputs=["f", "-1 <= g <= 2", "h == 3"])


def test_dakota_results():
    driver = dakota(r" 1.5D+00 obj_fn\n-2 g1\n3e0\n[ 7 8 ]\n", code=1)
    assert reading(driver, INPUTS).outputs == {"cost": 1.5, "g": -2, "h": 3}
    assert driver.limits == {"g": (-1, 2), "h": (3, 3)}
    assert "reported a failure" in failure(dakota(" FaIl 1 2 3"))
    assert "exit code 255" in failure(dakota("1 2 3", code=255))
    assert "has 2 values" in failure(dakota("1 f 2 g"))
    assert "finite" in failure(dakota("1 f nan g 3 h"))


@pytest.mark.parametrize(
    ("adapter", "outputs"),
    [
        (Nomad, "OBJ OBJ"),
        (Nomad, "OBJ PBB"),
        (Nomad, 3),
        (Dakota, ["f", "f"]),
        (Dakota, "c < 0"),
        (Dakota, []),
    ],
)
def test_bad_declarations(adapter, outputs):
    with pytest.raises(ProblemError, match="`outputs`"):
        adapter("driver", outputs=outputs)


REPORT = """\
 MODEL REPORT
 TIME STEP 1 HEAD = 9.9
 TIME STEP 2 HEAD = 12.25 M
   101.5-202.25  3.5D-01   44.0
 FLOWS: 1.5,2.5, 3.5 (4.5)
"""


@pytest.fixture(scope="module")
def observe(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("pest") / "model.out", "")
    path.write_text(REPORT)
    return lambda text: {k: v.value for k, v in Instructions(f"pif @\n{text}\n", "a.ins").read(path).items()}


@pytest.mark.parametrize(
    ("instructions", "values"),
    [
        ("@HEAD =@ !H!", {"h": 9.9}),
        ("@TIME STEP@ @2 HEAD =@ !h!", {"h": 12.25}),
        ("@HEAD@\n@HEAD =@ !h!", {"h": 12.25}),
        ("L3 w w w w w w !h!", {"h": 12.25}),
        ("l2 @STEP@ !dum! @=@\n& !h!", {"h": 9.9}),
        ("l4 [a]1:8 [b]9:15 (c)19:20 t26 !d!", {"a": 101.5, "b": -202.25, "c": 0.35, "d": 44}),
        ("@FLOWS:@ !a! @,@ !b! !c! @(@ !d! @)@", {"a": 1.5, "b": 2.5, "c": 3.5, "d": 4.5}),
        ("@FLOWS:@ !dum! !b!", {"b": 2.5}),
    ],
)
def test_pest_instructions(observe, instructions, values):
    assert observe(instructions) == values


@pytest.mark.parametrize("instructions", ["@ABSENT@", "l9", "l1 @HEAD@", "l1 !a!", "l4 (a)1:2", "l1 w w w"])
def test_pest_output_that_does_not_fit_names_the_instruction(observe, instructions):
    with pytest.raises(CallFailed, match=r"a\.ins, line 2, at .* of model\.out"):
        observe(instructions)


@pytest.fixture
def pest(tmp_path):
    (tmp_path / "in.tpl").write_bytes("ptf ~\r\n~ K1   ~~k2~\r\n~ k1       ~\r\n".encode("utf-16"))
    write(tmp_path / "out.ins", "pif @\nl1 [A]1:8 [b]9:12\nl1 !c!\n")
    files = {"template": {"in": "in.tpl"}, "instructions": {"out": "out.ins"}, "folder": tmp_path}
    return lambda **settings: Pest("cp in out", **files, **settings)


def test_pest_adopts_the_value_that_fits_the_narrowest_field(pest):
    assert pest().select_inputs({"k1", "K2", "other"}) == ("k1", "K2")
    result = reading(pest(cost="A"), {"k1": 1 / 3, "K2": 12.345})
    assert result.inputs == {"k1": 0.3333333, "K2": 12.3}
    assert result.outputs == {"a": 0.3333333, "b": 12.3, "c": 0.3333333, "cost": 0.3333333}


def test_pest_misfit(pest):
    assert cost(pest(observed={"A": 3, "b": [1, 0.5]}), k1=1.0, k2=7.0) == 2**2 + 3**2
    with pytest.raises(ProblemError, match="do not read"):
        pest(observed={"d": 1})


@settings(max_examples=300)
@given(
    st.text()
    | st.lists(
        st.sampled_from([*"@~!&w \n", "l1 ", "l0", "t99 ", "!a!", "[b]2:9", "(c)3:4", "@E@", "k"])
    ).map("".join)
)
def test_any_pest_file_is_read_or_gets_a_message(observe, text):
    with contextlib.suppress(ProblemError, CallFailed):
        assert np.isfinite(list(observe(text).values())).all()
    with contextlib.suppress(ProblemError):
        _template(f"ptf ~\n{text}", "a.tpl")

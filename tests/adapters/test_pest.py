"""Models with PEST's templates and instructions."""

from functools import partial

import numpy as np
import pytest

from asyncdfo import Command, Pest, ProblemError
from tests.adapters.support import cost, reading, write


def test_a_table_of_templates_the_wrong_way_round(tmp_path):
    write(tmp_path / "model.tpl", "ptf ~")
    for adapter in (Command, partial(Pest, instructions={})):
        with pytest.raises(ProblemError, match=r'did you mean { "model\.in" = "model\.tpl" }'):
            adapter("model", template={"model.tpl": "model.in"}, folder=tmp_path)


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


def echo(folder, names, width=12, **keywords):
    """A model whose observations o0, o1, ... are these parameters."""
    write(folder / "in.tpl", "ptf ~\n" + "".join(f"~{name:^{width - 2}}~\n" for name in names))
    write(folder / "out.ins", "pif @\n" + "".join(f"l1 !o{index}!\n" for index in range(len(names))))
    return Pest(
        "cp in out", template={"in": "in.tpl"}, instructions={"out": "out.ins"}, folder=folder, **keywords
    )


@pytest.mark.parametrize("instructions", [{"out": ["a.ins", "b.ins"]}, {"out": "a.ins", "./out": "b.ins"}])
def test_two_instruction_files_read_one_output(tmp_path, instructions):
    write(tmp_path / "a.ins", "pif @\nl2 !a!")
    write(tmp_path / "b.ins", "pif @\nl1 !b!")
    model = Pest("sh -c 'seq 2 > out'", template={}, instructions=instructions, folder=tmp_path)
    assert reading(model).outputs == {"a": 2, "b": 1}


def test_a_name_with_brackets_is_a_variable_or_an_entry_of_one(tmp_path):
    model = echo(tmp_path, ["k[1]"])
    assert model.select_inputs({"K[1]", "k"}) == ("K[1]",)
    assert cost(model, **{"K[1]": 4.0}) == 4
    assert cost(model, k=np.array([1.0, 2.0])) == 2
    assert cost(echo(tmp_path, ["k[1]"], parameters={"k[1]": {"variable": "k_1"}}), k_1=3.0) == 3


def test_scaled_tied_and_fixed_parameters(tmp_path):
    parameters = {
        "half": {"variable": "k", "ratio": 0.5},
        "K": {"scale": -2, "offset": 10},
        "held": {"value": 3, "scale": 2, "offset": 1},
    }
    model = echo(tmp_path, ["half", "k", "held"], width=6, parameters=parameters)
    assert model.select_inputs({"k", "held"}) == ("k",)
    result = reading(model, {"k": 1 / 3})
    assert result.inputs == {"k": pytest.approx(0.33335, abs=1e-12)}
    assert result.outputs == {"o0": pytest.approx(0.166675, abs=6e-6), "o1": 9.3333, "o2": 7}
    assert reading(model, {"k": 1 / 3}, bounds={"k": (0, 1 / 3)}).outputs["o1"] == 9.3334
    assert reading(model, {"k": 2.0}).inputs is None


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kk": {}}, "in no template"),
        ({"k": {"scal": 1}}, "Did you mean 'scale'"),
        ({"k": {"scale": 0}}, "fixed `value`"),
        ({"k": {"value": 1, "variable": "x"}}, "Keep one"),
        ({"k": 2}, "a table"),
    ],
)
def test_bad_parameters(tmp_path, parameters, message):
    with pytest.raises(ProblemError, match=message):
        echo(tmp_path, ["k"], parameters=parameters)


def test_a_study_from_windows_with_several_files_and_commands(tmp_path):
    write(tmp_path / "tpl" / "a.tpl", "ptf ~\n~ a    ~\n")
    write(tmp_path / "tpl" / "b.tpl", "ptf ~\n~ b    ~\n")
    write(tmp_path / "ins" / "c.ins", "pif @\nl1 !a!\nl1 !b!")
    write(tmp_path / "bin" / "join", '#!/bin/sh\ncat "$@" > joined')
    model = Pest(
        r".\bin\join model\a.in b2.in",
        template={r"model\a.in": r"tpl\a.tpl", r".\b.in": r"tpl\b.tpl"},
        instructions={r"results\c.out": r"ins\c.ins"},
        before="cp b.in b2.in",
        after=[r"cp joined results\c.out"],
        folder=tmp_path,
    )
    assert reading(model, {"a": 1.5, "b": 2.5}).outputs == {"a": 1.5, "b": 2.5}


def test_hundreds_of_parameters_are_written_as_pyemu_writes_them(tmp_path):
    from pyemu.pst.pst_utils import write_to_template

    names = [f"p{index}" for index in range(400)]
    values = dict(zip(names, np.random.default_rng(0).lognormal(0, 5, 400).tolist(), strict=True))
    model = echo(tmp_path, names, width=15, parameters={name: {"scale": 3} for name in names[::2]})
    scaled = {name: value * (1 if index % 2 else 3) for index, (name, value) in enumerate(values.items())}
    write_to_template(scaled, str(tmp_path / "in.tpl"), str(tmp_path / "theirs"))
    ours = list(reading(model, values).outputs.values())
    assert ours == pytest.approx(list(scaled.values()), rel=1e-10)
    # pyemu writes only four digits into a field of this width.
    assert ours == pytest.approx(np.loadtxt(tmp_path / "theirs").tolist(), rel=5e-4)


@pytest.mark.parametrize(
    ("options", "value", "text"),
    [
        ({}, 1.23456789e-7, "1.2345679E-7"),
        ({"tpl_force_decimal": True}, 1.23456789e-7, ".00000012346"),
        ({"tpl_force_decimal": True}, 2e10, "20000000000."),
    ],
)
def test_the_solver_learns_what_the_options_of_pestpp_let_a_template_write(tmp_path, options, value, text):
    result = reading(echo(tmp_path, ["k"], **options), {"k": value})
    assert (result.inputs or {"k": value})["k"] == result.outputs["cost"] == float(text)


def test_file_options_describe_the_model_only_when_they_are_set(tmp_path):
    plain, changed = (echo(tmp_path, ["k"], additional_ins_delimiters=each).signature() for each in ("", "|"))
    assert changed.keys() - plain.keys() == {"additional_ins_delimiters"}
    with pytest.raises(ProblemError, match="no number holds"):
        echo(tmp_path, ["k"], additional_ins_delimiters="|-")

"""PEST's instruction files."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import CallFailed, ProblemError
from asyncdfo.adapters._reading.instructions import Instructions
from asyncdfo.adapters._reading.templates import read_template
from tests.adapters.support import write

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


@pytest.mark.parametrize(
    "instructions", ["@ABSENT@", "l9", "l1 !dum! @HEAD@", "l1 !a!", "l4 (a)1:2", "l1 w w w"]
)
def test_pest_output_that_does_not_fit_names_the_instruction(observe, instructions):
    with pytest.raises(CallFailed, match=r"a\.ins, line 2, at .* of model\.out"):
        observe(instructions)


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
        read_template(f"ptf ~\n{text}", "a.tpl")


def by_both(folder, instructions, output):
    """What we read, and what pyemu reads."""
    from pyemu.pst.pst_utils import InstructionFile

    path, text = write(folder / "model.out", output + "\n"), f"pif ~\n{instructions}\n"
    ours = {name: each.value for name, each in Instructions(text, "a.ins").read(path).items()}
    return (
        ours,
        lambda: (
            InstructionFile(str(write(folder / "a.ins", text)))
            .read_output_file(str(path))["obsval"]
            .to_dict()
        ),
    )


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("l1 !t! !h!", "1,234.5,7.25", {"t": 1, "h": 234.5}),
        ("l1 !dum! !h!", "1,2,7.25", {"h": 2}),
        ("l1 !dum! !h!", "2020-01-01,2.5 3.5", {"h": 2.5}),
        ("l1 !dum! !h!", "well1,2.5,3.5", {"h": 2.5}),
        ("l1 ~,~ !h!", "t,12,105.25", {"h": 12}),
        ("l1 !a! !b!", "3,14", {"a": 3, "b": 14}),
        ("l1 w w !h!", "a,1.5,2.5", {"h": 2.5}),
        ("l1 ~x=~ !h!", "title\ny=1\nx=2.5", {"h": 2.5}),
        ("l2 ~x=~ !h!", "title\ny=1\nx=2.5\nx=3.5", {"h": 3.5}),
        ("l1 !h[1]!", "4.5", {"h[1]": 4.5}),
    ],
)
def test_commas_and_markers_as_pyemu_takes_them(tmp_path, instructions, output, values):
    ours, theirs = by_both(tmp_path, instructions, output)
    assert ours == values == theirs()


def test_columns_among_commas(tmp_path):
    assert by_both(tmp_path, "l1 (h(1))5:7 [k[2]]9:11", "1.5,2.5,3.5")[0] == {"h(1)": 2.5, "k[2]": 3.5}
    with pytest.raises(CallFailed, match="2 numbers"):
        by_both(tmp_path, "l1 [h]1:7", "1,234.5,7.25")


@settings(max_examples=40)
@given(
    st.lists(st.integers(-999, 999) | st.floats(-1e4, 1e4), min_size=2, max_size=6),
    st.sampled_from([",", " ", ", ", "   "]),
)
def test_any_row_is_read_as_pyemu_reads_it(tmp_path, row, separator):
    instructions = "l1 " + " ".join(f"!h{index}!" for index in range(len(row)))
    ours, theirs = by_both(tmp_path, instructions, separator.join(map(str, row)))
    assert list(ours.values()) == row
    assert ours == theirs()

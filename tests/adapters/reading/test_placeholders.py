"""Placeholders, number formats, and the rounding that they cause."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import Call, CallFailed, Command, ProblemError
from asyncdfo.adapters._reading import placeholders
from tests.adapters.support import reading, write

INPUTS = {"x": 1 / 3, "v": np.array([1.0, -2.5])}


def deck(text, inputs=INPUTS, bounds=None):
    pieces = placeholders.split_deck(text, inputs)
    used = placeholders.rounded(placeholders.fields_of(pieces), Call("unit", 1, inputs, bounds=bounds))
    return placeholders.fill(pieces, used), used


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{x}", "0.3333333333333333"),
        ("{x:.3e} {x}", "3.333e-01 0.3333"),
        ("{x:.2f} {x:.4f}", "0.33 0.3300"),
        ("{v};{v[1]};{v[-2]:d}", "1.0 -2.5;-2.5;1"),
        ("|{v:6.2f}|", "|  1.00 -2.50|"),
        ("|{v[1]:5.3f}|", "|-2.50|"),
        ("|{x:6}|{v[0]:<5}|", "|.33333|1.0  |"),
        ("{x:1.2e}", "3.33e-01"),
        ("R1 {rload} {2*r} {{v[0]}*k} {{x}} { x }", "R1 {rload} {2*r} {1.0*k} {x} { x }"),
        ('{"a": {"b": {v[0]}}}', '{"a": {"b": 1.0}}'),
    ],
)
def test_what_a_deck_gets(template, text):
    assert deck(template)[0] == text


def test_rounded_inputs_are_reported(tmp_path):
    write(tmp_path / "deck.in.tmpl", "{x:.2f}")
    result = reading(
        Command("cat deck.in", template="deck.in.tmpl", folder=tmp_path), {"x": 0.126, "y": 0.126}
    )
    assert (result.outputs, result.inputs) == ({"cost": 0.13}, {"x": 0.13, "y": 0.126})
    assert reading(Command("echo {x}"), {"x": 0.126}).inputs is None


def test_rounding_stays_within_the_bounds():
    assert deck("{x:.2f}", {"x": 0.126}, {"x": (0, 0.126)})[0] == "0.12"
    assert deck("{x:.3g}", {"x": 0.50004}, {"x": (0.50004, 1)})[0] == "0.501"
    assert deck("{x:.3f}", {"x": 1e-6}, {"x": (1e-6, 1)})[0] == "0.001"
    assert deck("{x:.6e}", {"x": 1 / 3}, {"x": (1 / 3, 1 / 3)}) == ("3.333333e-01", {"x": 1 / 3})
    with pytest.raises(ProblemError, match="more digits"):
        deck("{x:.2f}", {"x": 0.123}, {"x": (0.121, 0.129)})


def test_a_value_too_wide_for_its_columns_fails_the_call():
    assert deck("{x:6.2f}", {"x": 12345.0})[0] == "12345."
    with pytest.raises(CallFailed, match="does not fit the 6 columns"):
        deck("{x:6.2f}", {"x": 123456.0})


@settings(max_examples=300)
@given(
    st.floats(-1e5, 1e5),
    st.sampled_from([".3e", ".4g", ".2f", "9.4f", "11.5E", "8", "13", "d"]),
    st.sampled_from([(0, 2e3), (2e3, 0), (1e-9, 2e3)]),
)
def test_the_reported_input_is_the_written_one(value, style, room):
    low, high = value - room[0], value + room[1]
    text, used = deck(f"{{x:{style}}}", {"x": value}, {"x": (low, high)})
    assert low <= float(text) == used["x"] <= high
    assert deck(f"{{x:{style}}}", used)[1] == used


def test_a_decks_own_braces_are_no_inputs(tmp_path):
    write(tmp_path / "a.cir", "{rload} {y} {{z}} {misspelt:.3e}")
    command = Command("{python} sim {x}", template="a.cir", folder=tmp_path)
    assert command.select_inputs({"x", "y", "z"}) == ("x", "y", "misspelt")


@pytest.mark.parametrize(("text", "message"), [("{x:s}", "number format"), ("{v[2]}", "numbered 0 to 1")])
def test_bad_placeholders(text, message):
    with pytest.raises(ProblemError, match=message):
        deck(text)


@settings(max_examples=300)
@given(st.text() | st.lists(st.sampled_from([*"{}[]:.xv019efd#<- '\\", "{x:", "{v["])).map("".join))
def test_any_text_is_a_deck_or_a_command_or_gets_a_message(text):
    with contextlib.suppress(ProblemError, CallFailed):
        filled, _ = deck(text)
        assert "{" in text or filled == text
    with contextlib.suppress(ProblemError):
        Command(text).select_inputs(INPUTS)

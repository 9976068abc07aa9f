"""Numbers, patterns and JSON in what simulators print."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import CallFailed, ProblemError
from asyncdfo._base.text import decode, read_text
from asyncdfo.adapters._reading import logs

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"]


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("1.5D+02", 150, 10),
        ("0.25-120", 0.25e-120, 1e-122),
        ("-0.1234E 02", -12.34, 0.01),
        ("+.5e-3", 5e-4, 1e-4),
        ("3", 3, 1),
        ("3.", 3, 1),
        ("\x1b[1;32m2.50\x1b[0m", 2.5, 0.01),
        ("\u22121.5", -1.5, 0.1),
        ("12.5 kg/m3 of CO2", 12.5, 0.1),
        ("12.5kW m^2 s-1", 12.5, 0.1),
        ("$12.50, all told.", 12.5, 0.01),
        ("7.25\nfinished 2026-03-01 12:30:05 by v1.2", 7.25, 0.01),
        ("7.25\n*** normal end ***\nINFO done", 7.25, 0.01),
        ("7.25\n" + "*" * 72, 7.25, 0.01),
        ("......5", 5, 1),
    ],
)
def test_numbers_are_read_as_a_person_would(read, text, value, unit):
    log = f"step 1 of 2\ncost = {text}\n"
    assert read(log)[:2] == (value, unit)
    assert read(log, pattern="cost = (.*)")[:2] == (value, unit)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.5,2.5", 2.5), ("12,0.5", 0.5), ("1.50-2.25", -2.25), ("1E+02-3.0E+01", -30), ("[1, 2]", 2)],
)
def test_the_last_of_a_row(read, text, value):
    assert read(text).value == value


@pytest.mark.parametrize(
    "text",
    [
        "*****",
        "NaN",
        "-nan",
        "-Infinity",
        "inf",
        "1.#QNAN",
        "-1.#IND",
        "1e999",
        "1.23412.345",
        "4.7k",
        "0x1.8p3",
    ],
)
def test_a_spoilt_value_never_gives_way_to_an_earlier_one(read, text):
    for spec in ({}, {"pattern": r"cost = (\S+)"}):
        with pytest.raises(CallFailed):
            read(f"cost = 1.5\ncost = {text}\n", **spec)


@pytest.mark.parametrize(
    ("text", "alone", "with_comma"),
    [("3,14", 3.14, 3.14), ("-3,14E+02", -314, -314), ("1.234,5", 1234.5, 1234.5), ("1,234", None, 1.234)],
)
def test_a_decimal_comma_is_never_misread(read, text, alone, with_comma):
    with pytest.raises(CallFailed, match="comma"):
        read(f"cost = {text}")
    for pattern in (r"= (\S+)", r"= ([-0-9.]+)"):
        assert read(f"cost = {text}", ",", pattern=pattern).value == with_comma
        if alone is None:
            with pytest.raises(CallFailed, match="comma"):
                read(f"cost = {text}", pattern=pattern)
        else:
            assert read(f"cost = {text}", pattern=pattern).value == alone
    assert read(f"cost = {text}", ",").value == with_comma


def test_commas_between_thousands_and_between_numbers(read):
    assert read("cost = 1,234,567.5", pattern=r"= (\S+)").value == 1234567.5
    assert read("cost = 1,234", ".", pattern=r"= (\S+)").value == 1234
    assert read("3,14", ".").value == 14
    assert read("3,14", ".", pattern=r"^(\d+)").value == 3
    assert read("3.5,14", pattern=r"^([\d.]+)").value == 3.5
    for text in ("1,234.5", "1,234,567.5"):
        with pytest.raises(CallFailed, match="comma"):
            read(text)


@pytest.mark.parametrize(
    "pattern", [r"= ([\d.]+)", r"= ([-+\d.eE]+)", r"= (\d+)", r"= (\d+(\.\d*)?)", r"= \S+"]
)
def test_a_pattern_that_stops_short_still_gets_the_whole_number(read, pattern):
    assert read("cost = 1.5D+02\n", pattern=pattern).value == 150


def test_vectors(read):
    log = "T = 1.0 2.0\nT = 3.0 4.50\n"
    assert read(log, pattern="T = (.*)", vector=True).value.tolist() == [3, 4.5]
    assert read(log, pattern=r"T = (\S+) (\S+)").value.tolist() == [3, 4.5]
    assert read(log, pattern=r"T = (\S+)", every=True).value.tolist() == [1, 3]
    assert read(log, vector=True).value.tolist() == [1, 2, 3, 4.5]
    assert read("12.5013.25", pattern="^(.{5})(.{5})").value.tolist() == [12.5, 13.25]
    with pytest.raises(CallFailed, match="holds 2 numbers"):
        read(log, pattern="T = (.*)")


def test_json(read):
    log = '[1] start\n{"cost": 9}\n{\n"cost": 1.50,\n'
    log += '"units": [\n{"a.b": [1, 2e0]}\n],\n"bad": null\n}\n[2] end\n'
    assert read(log, json="cost")[:2] == (1.5, 0.01)
    assert read(log, json="units[0].a.b").value.tolist() == [1, 2]
    assert read(log, json="units[0].a.b[-1]").value == 2
    for address, message in [("cots", "Did you mean 'cost'"), ("bad", "null"), ("units", "neither")]:
        with pytest.raises(CallFailed, match=message):
            read(log, json=address)
    for text in ('{"cost": NaN}', '{"cost": true}', '{"cost": 1', '{"cost": 1}\n{"cost": 2', "[" * 100_000):
        with pytest.raises(CallFailed):
            read(text, json="cost")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(read, tmp_path, encoding, newline):
    text = "coût = 12.5 °C\nfin\n"
    data = text.replace("\n", newline).encode(encoding)
    assert read(data).value == read(data, pattern=r"^coût = (\S+) °C$").value == 12.5
    (tmp_path / "a").write_bytes(data)
    assert read_text(tmp_path / "a") == text
    assert list(logs.lines(tmp_path / "a")) == text.splitlines()


def test_a_file_that_cannot_be_read_says_why(tmp_path):
    (tmp_path / "big").write_bytes(b" " * (2**20 + 1))
    for name, message in [("big", "limit of 1 MB"), ("decks\\a.in", "backslashes"), (".", "directory")]:
        with pytest.raises(ProblemError, match=message):
            read_text(tmp_path / name, limit=2**20)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_value_is_found_whole_wherever_the_pieces_are_cut(read, monkeypatch, encoding):
    monkeypatch.setattr(logs, "_WINDOW", 2048)
    monkeypatch.setattr(logs, "_OVERLAP", 1024)
    for length in range(0, 4200, 13):
        log = "cost = 1\n" * 300 + "cost =\n-123.456e-2\n" + ("é log\n" * 700)[:length]
        data = log.encode(encoding)
        assert read(data).value == read(data, pattern=r"cost =\s+(\S+)").value == -1.23456


@given(
    st.floats(allow_nan=False, min_value=-1e300, max_value=1e300),
    st.sampled_from(["", ".6g", ".3E", "12.4f"]),
)
def test_a_printed_number_is_within_its_last_place(read, value, style):
    found = read(f"cost = {value:{style}}\n")
    assert found.value == float(format(value, style))
    assert abs(found.value - value) <= found.unit / 2 + np.spacing(abs(value))


@settings(max_examples=300)
@given(
    st.binary() | st.text() | st.text('0123456789+-.,eD*: \n"a{}[]#\x1b'),
    st.sampled_from(
        [{}, {"vector": True}, {"pattern": r"(\d+)"}, {"pattern": "(.*)", "every": True}, {"json": "a"}]
    ),
    st.sampled_from([None, ".", ","]),
)
def test_any_output_gives_a_finite_value_or_a_failed_call(read, text, spec, decimal):
    with contextlib.suppress(CallFailed):
        assert np.isfinite(read(text, decimal, **spec).value).all()


@given(st.binary())
def test_any_bytes_decode_to_text_that_can_be_written(data):
    assert not re.search(b"\r", decode(data).encode())


def test_a_vector_beyond_the_limit_is_refused(read):
    assert read("1 " * 10**6, vector=True).value.size == 10**6
    with pytest.raises(ProblemError, match="over 1,000,000 numbers"):
        read("1 " * (10**6 + 5), vector=True)

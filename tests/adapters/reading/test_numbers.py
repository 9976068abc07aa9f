"""However a number is printed, we return that number or refuse."""

import contextlib
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import CallFailed

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
PREFIXES = {-12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
PATTERNS = [None, r"= (\S+)", r"= (.*)", r"(\S+)$", r"([\d.]+)\D*$", r"cost\D*([\d.]+)", r"= ([-+\d.eE]+)"]


@st.composite
def printed(draw):
    """A number, a text of it, and what a user who knows the format might state."""
    value = Decimal(draw(st.integers(1, 10**9))).scaleb(draw(st.integers(-6, 0)))
    point, gap = draw(
        st.sampled_from(
            [(".", each) for each in ("", "", ",", " ", "'", "_", "\u2009")]
            + [(",", each) for each in ("", ".", " ", "\u00a0", "\u202f")]
        )
    )
    text = f"{value:,f}".translate({ord(","): gap, ord("."): point})
    # Nothing tells 1.234 from one and a bit, unless the decimal comma is stated.
    stated = {"decimal": point} if (gap == "." and point not in text) or draw(st.booleans()) else {}
    if gap in (",", ".", " ") and stated and draw(st.booleans()):
        stated["thousands"] = gap
    kind = draw(st.sampled_from(["plain", "money", "exponent", "prefix"] if not gap else ["plain", "money"]))
    if kind == "exponent":
        power = draw(st.integers(-30, 12))
        form = draw(
            st.sampled_from(["e{}", "E{:+03}", "D{:+03}", " E{:+03}", "×10^{}", " x 10^{}", "*^{}", ""])
        )
        text += form.format(power) or "·10" + str(power).translate(RAISED)
        value = value.scaleb(power)
    elif kind == "prefix":
        power = draw(st.sampled_from(list(PREFIXES)))
        unit = draw(st.sampled_from(["", "V", "F", "Ohm", "Hz", "s"]))
        text, value = text + PREFIXES[power] + unit, value.scaleb(power)
        stated |= draw(st.sampled_from([{}, {"unit": unit or "1"}]))
    elif kind == "money":
        text = draw(st.sampled_from(["${}", "€ {}", "{} €", "{} EUR"])).format(text)
    if sign := draw(st.sampled_from(["", "", "+", "-", "\u2212", "\u2013"])):
        text, value = sign + text, value if sign == "+" else -value
    return float(value), draw(st.sampled_from(["{}", "{}", '"{}"', "[{}]", "{};"])).format(text), stated


@pytest.mark.slow
@settings(max_examples=300)
@given(printed())
def test_a_number_is_read_rightly_or_refused(read, case):
    value, text, stated = case
    for pattern in PATTERNS:
        with contextlib.suppress(CallFailed):
            spec = {"pattern": pattern} if pattern else {}
            assert read(f"step 1 of 2\ntotal cost = {text}\n", **stated, **spec).value == value, pattern


@pytest.mark.parametrize(
    ("text", "stated", "value"),
    [
        ("1,234.5", {"thousands": ","}, 1234.5),
        ("$1,234,567.50", {"thousands": ","}, 1234567.5),
        ("1,234.5", {"decimal": ".", "thousands": "none"}, 234.5),
        ("0.5,1,234.5", {"decimal": "."}, 234.5),
        ("1 234.5", {"thousands": " "}, 1234.5),
        ("1 234.5", {"thousands": "none"}, 234.5),
        ("0.5 1 234.5", {}, 234.5),
        ("step 12 234.5", {}, 234.5),
        ("1.234", {"decimal": ",", "thousands": "."}, 1234),
        ("1.234.567", {"decimal": ","}, 1234567),
        ("1'234.5", {}, 1234.5),
        ("-$12.50", {}, -12.5),
        ("- 12.50", {}, -12.5),
        ("1.5 × 10⁻³", {}, 1.5e-3),
        ("980mV", {"unit": "V"}, 0.98),
        ("1.02 V", {"unit": "mV"}, 1020),
        ("4.7kOhm", {"unit": "Ω"}, 4700),
        ("4.7K", {"unit": "K"}, 4.7),
        ("4.7K", {"unit": "1"}, 4700),
        ("2meg", {"unit": "1"}, 2e6),
        ("4.7m", {"unit": "m"}, 4.7),
        ("4.7m/s", {}, 4.7),
        ("12 g/s", {"unit": "kg/s"}, 0.012),
    ],
)
def test_what_is_stated_or_plain_is_read(read, text, stated, value):
    assert read(f"total cost = {text}", **stated).value == value


@pytest.mark.parametrize(
    ("text", "stated", "advice"),
    [
        *((text, {"decimal": "."}, "thousands") for text in ("1,234.5", "$1,234,567.50", '"1,234.5"')),
        ("12,34,567.5", {"decimal": "."}, "thousands"),
        ("1 234.5", {}, "thousands"),
        *((text, {"decimal": ","}, "thousands") for text in ("1.234", "\u22121.234", "-$1.234")),
        *((text, {}, "unit") for text in ("4.7m", "4.7K", "4.7uF", "4.7kOhm", "980mV", "4k7")),
        ("2 min", {"unit": "s"}, "not 's'"),
        ("5 mm2", {"unit": "m2"}, "not 'm2'"),
        *((text, {}, "only a part") for text in ("3/4", "1.5 ± 0.1", "1.5 +/- 0.1", "1.234(5)", "(1+2j)")),
        *((text, {}, "plain") for text in ("10^-3", "12.5-", "1.5e", "１２")),
        ("($12.50)", {}, "brackets"),
    ],
)
def test_what_is_doubtful_is_refused_with_a_remedy(read, text, stated, advice):
    with pytest.raises(CallFailed, match=advice):
        read(f"earlier = 1\ntotal cost = {text}", **stated)


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("v = 980mV", r"= ([\d.]+)mV", 980),
        ("t = 15ms", r"= (\d+)\s*ms", 15),
        ("1,234.5", r"^([^,]+)", 1),
        ("1,234.5", r"^\d+,(\S+)", 234.5),
        ("step 3 123.5", r"step (\d+)", 3),
        ("12 345.5", r"(\S+) +\S+$", 12),
        ("  123456.75", r"(.{5})$", 56.75),
        ("mass 12.5 m", r"mass (\S+)", 12.5),
        ("x = 1,234,567.5", r"= (\S+)", 1234567.5),
        ("loss 1.5e-3 W", r"([\d.]+) W", 1.5e-3),
        ("cost: -12.5", r"cost.*([\d.]+)", -12.5),
    ],
)
def test_a_pattern_settles_what_it_spells_out_and_no_more(read, text, pattern, value):
    assert read(text, pattern=pattern).value == value


@pytest.mark.parametrize(
    ("text", "pattern"),
    [("980mV", r"([\d.]+)m?V"), ("4.7m", r"([\d.]+)[mk]?"), ("10-20", r"(\d+)$"), ("= 1 234.5", r"= (\S+)")],
)
def test_what_a_pattern_leaves_open_is_refused(read, text, pattern):
    with pytest.raises(CallFailed):
        read(text, pattern=pattern)


@pytest.mark.parametrize(
    "line", ["job 4711 submitted", "Submitted batch job 4711", "Job <12> is queued", "pid: 7"]
)
def test_the_number_of_a_job_is_no_result(read, line):
    with pytest.raises(CallFailed, match="number of a job"):
        read(line)
    assert read(f"{line}\ncost of the job: 125").value == 125


def test_vectors_of_plain_and_of_labelled_numbers_agree(read):
    for text in ("1.50 -2e-3\n3.25E+2", "1.50,-2.e-3;3.25E+2", "a 1.50 b -2e-3 c 3.25E+2"):
        found = read(text, vector=True)
        assert (found.value.tolist(), found.unit) == ([1.5, -0.002, 325], 1)
    assert read("100 200 300", pattern="(.+)", vector=True).value.tolist() == [100, 200, 300]
    assert read("100,200,300\n", ".", vector=True).value.tolist() == [100, 200, 300]
    for text in ("1,234.5 2,345.6", "1.5 nan", "1.5 1e999"):
        with pytest.raises(CallFailed):
            read(text, ".", vector=True)
    with pytest.raises(CallFailed, match="`unit`"):
        read("v 980 mV\nv 1.02 V", pattern=r"v (\S+)", every=True)

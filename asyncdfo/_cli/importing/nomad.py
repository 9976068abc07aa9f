"""NOMAD's parameter files, of versions 3 and 4."""

import glob
import math
import os
import re
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any, NamedTuple

from asyncdfo._base.checks import listed
from asyncdfo._base.spelling import suggest
from asyncdfo._cli.importing.launching import command
from asyncdfo._cli.importing.source import INFINITY, NUMBER, Source
from asyncdfo._cli.importing.study import Entry, Study, bounded, default_start

_VECTORS = ("X0", "LOWER_BOUND", "UPPER_BOUND", "FIXED_VARIABLE", "GRANULARITY", "BB_INPUT_TYPE")
_BUDGETS = ("MAX_BB_EVAL", "MAX_EVAL", "MAX_SIM_BB_EVAL")
_THREADS = ("NB_THREADS_PARALLEL_EVAL", "NB_THREADS_OPENMP")
_LIMITS = (*_BUDGETS, *_THREADS, "MAX_TIME")
_CARRIED = ("DIMENSION", "BB_EXE", "BB_OUTPUT_TYPE", "BB_REDIRECTION", *_VECTORS, *_LIMITS)
_GLOBAL_IF_ON = (
    *("VNS_SEARCH", "VNS_MADS_SEARCH", "VNSMART_MADS_SEARCH", "VNS_MADS_OPTIMIZATION"),
    *("LH_SEARCH", "LH_EVAL"),
)
_CATEGORIES = "categorical variables cannot be carried over. State them with `choices` in a problem file."
_SURROGATE = "it optimizes the surrogate. Name that under BB_EXE instead."
_REFUSED_IF_ON = {
    "BB_INPUT_INCLUDE_SEED": "the driver gets only the point. Remove it, and adapt the driver.",
    "BB_INPUT_INCLUDE_TAG": "the driver gets only the point. Remove it, and adapt the driver.",
    "DISCO_MADS_OPTIMIZATION": "the search cannot keep away from discontinuities. Remove it.",
    "EVAL_SURROGATE_OPTIMIZATION": _SURROGATE,
    "OPT_ONLY_SGTE": _SURROGATE,
    "H_MIN": "it relaxes the constraints as a whole. Remove it, and relax each in the driver.",
    "USE_IBEX": "IBEX's sets cannot be read. Remove it, and state them under [constraints] afterwards.",
}
_REFUSED = {
    "CAT_GROUP": _CATEGORIES,
    "NEIGHBORS_EXE": _CATEGORIES,
    "PERIODIC_VARIABLE": "periodic variables are not supported. Remove it, and widen the bounds.",
}
# How the names of NOMAD's other parameters begin, or what they hold.
_ALGORITHM = re.compile(
    r"(?:ADD_SEED|ANISOTROP|ASYNCHRONOUS|BB_MAX_BLOCK|CAT_EXT|COOP_|DISABLE|DISCO_|DISPLAY|DMULTI|EPSILON"
    r"|EVAL_|EXTENDED_POLL|FRAME_|F_TARGET|HAS_SGTE|HISTORY|HOT_RESTART|H_MAX|H_NORM|INF_STR|INITIAL_|INT"
    r"|LH_|L_CURVE|MADSPIP|MAX_|MEGA_|MIN_|MULTI_|NM_|NOMAD_VERSION|OBJ_WIDTH|OPPORTUNISTIC|ORTHO_|POINT_"
    r"|POLL_|PSD_|QP_|RANDOM_|REJECT_|RHO|RNG_|ROBUST_|SCALING|SEC_POLL|SEED|SET_FILE|SGTE|SIMPLE_|SNAP_"
    r"|SOL|SSD_|STAT|STOP_IF|SUBPROBLEM|SURROGATE|SYSTEM_FILE|TMP_DIR|TREND_|TRIAL_|UNDEF_STR|USER_"
    r"|VARIABLE_GROUP|VNS).*|.*(?:_BRACE|CACHE|DIRECTION|MESH|MODEL|_OPTIMIZATION|SEARCH).*"
)
_TYPES = {"R": "R", "REAL": "R", "I": "I", "INT": "I", "INTEGER": "I", "B": "B", "BIN": "B", "BINARY": "B"}
_WORD = re.compile(r"""(?P<quote>["'])(?P<quoted>.*?)(?P=quote)|#.*|[][()]|[^][()\s#]+""")
_INDICES = re.compile(r"\*|([0-9]{1,9})(?:-([0-9]{1,9}))?")
_UNDEFINED = "-"


class _Setting(NamedTuple):
    line: int
    name: str
    words: list[str]


class _Given(NamedTuple):
    """One entry of a vector."""

    line: int
    word: str


def read_nomad(source: Source) -> Study:
    study = Study("NOMAD", source)
    settings = _sorted_out(study, list(_settings(source)))
    for name in ("DIMENSION", "BB_EXE"):
        if name not in settings:
            raise source.error(None, f"there is no {name}. A study that runs a driver needs it.")
    study.set("protocol", "nomad")
    _read_driver(study, settings["BB_EXE"][0])
    dimension = settings["DIMENSION"][0]
    size = source.count(dimension.line, " ".join(dimension.words), "DIMENSION", least=1)
    vectors = {name: _vector(study, settings.get(name, ()), size) for name in _VECTORS}
    for index in range(size):
        given = {name: vector[index] for name, vector in vectors.items() if index in vector}
        line = max((each.line for name, each in given.items() if name in _VECTORS[-2:]), default=None)
        study.variables[f"x{index}"] = Entry(_variable(source, f"x{index}", given), line or dimension.line)
    started = vectors["X0"].keys() | vectors["FIXED_VARIABLE"].keys()
    if unstarted := [f"x{index}" for index in range(size) if index not in started]:
        study.notes.append(
            f"X0 gives no start for {listed(unstarted)}. Each starts in the middle of its bounds, or as near "
            "to 0 as it can if it lacks a bound."
        )
    study.set("inputs", list(study.variables), dimension.line, "in the order of NOMAD's indices")
    _read_outputs(study, settings.get("BB_OUTPUT_TYPE", [_Setting(dimension.line, "", ["OBJ"])])[0])
    _read_limits(study, [each for group in settings.values() for each in group])
    if searches := [each for name in _GLOBAL_IF_ON for each in settings.get(name, ())]:
        study.search_globally(searches[0].line, " with ".join(each.name for each in searches))
    return study


def _settings(source: Source) -> Iterator[_Setting]:
    for line, text in source.lines():
        matches = [each for each in _WORD.finditer(text) if not each[0].startswith("#")]
        words = [each["quoted"] if each["quote"] else each[0] for each in matches]
        # NOMAD passes over what it does not know, so its own examples have comments that begin with %.
        if words and not words[0].startswith("%"):
            yield _Setting(line, words[0].upper(), words[1:])


def _sorted_out(study: Study, settings: Sequence[_Setting]) -> dict[str, list[_Setting]]:
    """Those that carry over. The others are ignored or refused."""
    carried: dict[str, list[_Setting]] = {}
    refusals = []
    for setting in settings:
        line, name, words = setting
        is_off = re.fullmatch(r"(?i)no?|f|false|0+\.?0*", "".join(words))
        if name in _CARRIED or (name in _GLOBAL_IF_ON and not is_off):
            if name in carried and name not in _VECTORS:
                refusals.append((line, f"{name} is on line {carried[name][0].line} too. Keep one."))
            elif not words:
                refusals.append((line, f"{name} has no value. Give it one, on the same line."))
            carried.setdefault(name, []).append(setting)
        elif name in _REFUSED or (name in _REFUSED_IF_ON and not is_off):
            refusals.append((line, f"{name}: {(_REFUSED | _REFUSED_IF_ON)[name]}"))
        elif name in _REFUSED_IF_ON or (_ALGORITHM.fullmatch(name) and not name.startswith("MAX_BB")):
            study.ignored.append((line, name))
            if name.endswith("_FILE") and words:
                stem, dot, ending = map(glob.escape, words[0].partition("."))
                study.leftovers += [f"{stem}{dot}{ending}", f"{stem}.[0-9]*{dot}{ending}"]
        else:
            refusals.append((line, f"{name[:60]} is not a known parameter. {suggest(name, _CARRIED)}"))
    study.source.refuse(refusals)
    return carried


def _read_driver(study: Study, setting: _Setting) -> None:
    # NOMAD 3 takes one program for each output.
    programs = list(dict.fromkeys(setting.words))
    if len(programs) > 1 and not programs[0].startswith("$"):
        raise study.source.error(
            setting.line,
            "BB_EXE names several programs. Call them from one script, or put one command in quotes.",
        )
    text = re.sub(r"\\(?=[\w.])", "/", " ".join(setting.words if len(programs) > 1 else programs))

    def placed(word: re.Match[str]) -> str:
        """NOMAD looks for each word beside the parameters, unless it begins with $."""
        path = study.source.path.parent / word[0]
        is_program = "/" not in word[0] and os.path.isfile(path) and os.access(path, os.X_OK)
        return f"./{word[0]}" if is_program else word[0].removeprefix("$")

    text = re.sub(r"\S+", placed, text)
    study.set("command", command(study, setting.line, text, shell=True, arguments=True), setting.line)


def _read_outputs(study: Study, setting: _Setting) -> None:
    kinds = [word.upper() for word in setting.words if word not in "()[]"]
    plain = [kind.removesuffix("-R") for kind in kinds]
    if plain.count("OBJ") > 1:
        raise study.source.error(
            setting.line,
            "BB_OUTPUT_TYPE has several OBJ, so it asks for a Pareto front. Keep one, and write EXTRA_O for "
            "the others. The problem file can then name them, and weigh or limit them.",
        )
    study.set("outputs", " ".join(kinds), setting.line, "the constraints are named c1, c2 and so on")
    if {"EB", "PEB"} & set(plain):
        study.note(setting.line, "the answer meets each EB constraint, but earlier calls may violate it.")
    if "CNT_EVAL" in plain:
        study.note(setting.line, "every call counts towards the budget, whatever CNT_EVAL says.")


def _read_limits(study: Study, settings: Sequence[_Setting]) -> None:
    budgets = []
    for line, name, words in settings:
        word = " ".join(words)
        if name in _LIMITS and not re.fullmatch(f"{INFINITY}|-1", word):
            count = study.source.count(line, word, name, least=1, most=2**62)
            if name in _THREADS:
                study.run_at_once(count, line)
            elif name == "MAX_TIME":
                study.options["max_time"] = Entry(count, line, "MAX_TIME, in seconds")
            else:
                budgets.append(Entry(count, line, name))
    if budgets:
        study.options["max_evals"] = min(budgets)


def _vector(study: Study, settings: Sequence[_Setting], size: int) -> dict[int, _Given]:
    """The entries that these lines give, in any of NOMAD's spellings."""
    source, vector = study.source, dict[int, _Given]()
    for line, name, words in settings:
        is_numbered = len(words) > 2 and words[0].isdecimal() and re.fullmatch(r"[([*]|\d+-\d+", words[1])
        if name == "X0" and (is_numbered or (len(words) == 3 != size and words[0].isdecimal())):
            point, *words = words
            if point.strip("0"):
                study.ignored.append((line, "X0 (a further start)"))
                continue
        span = _INDICES.fullmatch(words[0])
        if span and (len(words) == 2 or (len(words) == 1 and name == "FIXED_VARIABLE")):
            first, last = (0, size - 1) if span[0] == "*" else (int(span[1]), int(span[2] or span[1]))
            if not first <= last < size:
                raise source.error(line, f"{name} names {span[0]}, but the indices are 0 to {size - 1}.")
            entries = dict.fromkeys(range(first, last + 1), words[1] if words[1:] else "")
        else:
            entries = dict(enumerate(_listed(study, _Setting(line, name, words), size)))
            if name == "X0" and len(vector) == size:
                study.ignored.append((line, "X0 (a further start)"))
                continue
        vector |= {index: _Given(line, word) for index, word in entries.items() if word != _UNDEFINED}
    return vector


def _listed(study: Study, setting: _Setting, size: int) -> list[str]:
    """A whole vector, on the line or in a file."""
    line, name, words = setting
    if len(words) == 1 and name != "BB_INPUT_TYPE" and not re.fullmatch(f"{NUMBER}|{INFINITY}|-", words[0]):
        file = study.source.beside(line, words[0])
        words = [each[0] for each in _WORD.finditer(file.text) if each[0][0] not in "#()[]"]
        if name == "X0" and len(words) > size and len(words) % size == 0:
            study.ignored.append((line, f"X0 (the further starts in {file.path.name})"))
            words = words[:size]
    elif words[0] + words[-1] in ("()", "[]"):
        words = words[1:-1]
    if len(words) != size:
        raise study.source.error(
            line,
            f"{name} has {len(words)} entries, but DIMENSION is {size}. Write all of them in parentheses, "
            "one for all after *, or one after its indices, as in 0-2 1.5.",
        )
    return words


def _variable(source: Source, name: str, given: dict[str, _Given]) -> dict[str, Any]:
    def number(key: str, default: float) -> float:
        if key not in given or not given[key].word:
            return default
        return source.number(*given[key], f"{key} of {name}", infinite=key.endswith("BOUND"))

    line, word = given.get("BB_INPUT_TYPE", _Given(0, "R"))
    if (kind := _TYPES.get(word.upper())) is None:
        advice = _CATEGORIES if word.upper().startswith("C") else "write R, I or B."
        raise source.error(line, f"BB_INPUT_TYPE of {name} is {word[:60]}: {advice}")
    lower, upper = number("LOWER_BOUND", -math.inf), number("UPPER_BOUND", math.inf)
    if kind == "B":
        lower, upper = max(lower, 0.0), min(upper, 1.0)
    if (step := number("GRANULARITY", 0.0) or float(kind != "R")) < 0:
        raise source.error(given["GRANULARITY"].line, f"GRANULARITY of {name} is negative. Write 0 for none.")
    # NOMAD takes the multiples of a granularity, whereas our steps count from the lower bound.
    lower, upper = _multiple(lower, step, ROUND_CEILING), _multiple(upper, step, ROUND_FLOOR)
    middle = _multiple(default_start(lower, upper), step, ROUND_FLOOR)
    start = number("FIXED_VARIABLE", number("X0", middle))
    if "FIXED_VARIABLE" in given:
        lower = upper = start
    is_whole = kind != "R" or (step.is_integer() and step > 0)
    ends = [int(each) if is_whole and each.is_integer() else each for each in (start, lower, upper, step)]
    if is_whole and (step == 1 or lower == upper):
        return bounded(*ends[:3], integer=True)
    return bounded(*ends[:3], **({"step": ends[3]} if step and lower < upper else {}))


def _multiple(value: float, step: float, rounding: str) -> float:
    if not (step and math.isfinite(value)):
        return value
    unit = Decimal(repr(step))
    return float((Decimal(repr(value)) / unit).to_integral_value(rounding) * unit) + 0.0

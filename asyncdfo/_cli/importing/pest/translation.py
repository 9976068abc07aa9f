"""A control file as a study. Its objective is PEST's Φ, the sum of the squared weighted residuals."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from asyncdfo._base.spelling import suggest
from asyncdfo._cli.importing.pest.control import Control, Row, Setting
from asyncdfo._cli.importing.pest.model_files import state_commands, state_files
from asyncdfo._cli.importing.pest.parameters import (
    Prior,
    bound_of,
    by_name,
    group_of,
    read_parameters,
    read_priors,
    state_parameters,
)
from asyncdfo._cli.importing.pest.regularisation import state_regularisation
from asyncdfo._cli.importing.source import NUMBER, Source
from asyncdfo._cli.importing.study import BLOCK, Entry, Formula, Observed, Study, identifiers, is_identifier

MOST_GROUPS = 20
"""Each group of observations gets a table of its own, and more would litter the folder."""

_OWN_SECTIONS = (
    *("parameter groups", "parameter groups external", "singular value decomposition", "lsqr"),
    *("automatic user intervention", "sensitivity reuse", "derivatives command line", "rsi"),
    *("regularisation", "predictive analysis", "pareto", "observation groups external"),
)
_MODES = {
    "predi": "it asks for an extreme prediction. Write estimation, and state that as [objective] afterwards.",
    "paret": "it asks for a Pareto front. Write estimation for one point of it.",
}
_CORRELATED = "correlated errors cannot be stated. Remove it to use the weights."
# The options of PEST++ that state another problem, unless they are switched off.
_REFUSED = {
    r"(?:opt|mou|sqp)_(?:(?:dec|ext)\w*_groups|dv_groups|obj\w*|direction|constraint_groups|risk\w*)": "it "
    "states a management problem, not a fit. Remove it, and add [objective] and [constraints] afterwards.",
    r"obs(?:ervation)?_?cov\w*": _CORRELATED,
    r"da_\w*cycle_table": "cycles of data assimilation cannot be stated.",
    r"(?:ies|da)_(?:phi_factor_file|weights?_en\w*|drop_conflicts)": "it changes the weights. Remove it, and "
    "set the weights in the control file.",
    r"(?:ies|da)_reg_fac(?:tor)?": "it adds a penalty to the misfit. Remove it, and add prior information.",
    r"tie_by_group": "remove it, and tie the parameters in their table.",
    r"enforce_tied_bounds": "remove it, and narrow the bounds of the parents.",
}
_ENSEMBLES = re.compile(r"(?:ies|da)_(?:restart_)?(?:par|obs)\w*_en(?:semble)?")
_ONE_SIDED = ("<@", ">@")
"""Inequalities too, but of which sense is not documented."""
# Columns of PEST++ that state another problem, with the values at which they do not.
_COLUMNS = {"less_than": ("nan",), "greater_than": ("nan",), "cycle": ("-1", "-1.0")}


def read_pest(source: Source) -> Study:
    study, control = Study("PEST", source), Control(source)
    counts = _read_control_data(study, control)
    parameters = read_parameters(control)
    priors = read_priors(control, parameters)
    rows = control.rows(control.take("observation data"), ("obsnme", "obsval", "weight", "obgnme"))
    observations = by_name(rows + control.external("observation data", "obsnme"), "obsnme")
    for (line, name, value), count in zip(counts, map(len, (parameters, observations, priors)), strict=False):
        if value.lstrip("+-") != str(count):
            study.note(line, f"{name} is {value}, but there are {count}. All of those are used.")

    study.set("protocol", "pest")
    state_commands(study, control, parameters.values())
    templated = state_files(study, control, parameters, observations)
    weighed = [row for row in (*observations.values(), *(p.row for p in priors)) if row.number("weight")]
    groups = {row.cells.get("obgnme", "").lower(): row for row in reversed(weighed)}
    source.refuse(
        [
            *_odd_groups(control, groups),
            *_odd_columns([*weighed, *parameters.values()]),
            *_odd_settings(control),
        ]
    )
    state_regularisation(study, control, list(observations.values()), [prior.row for prior in priors])
    study.ignored += [(section.line, f"* {name}") for name, section in control.sections.items()]

    state_parameters(study, parameters, _state_priors(study, priors, parameters), templated)
    _state_observations(study, observations)
    _state_forecasts(study, control, observations)
    _state_settings(study, control.settings)
    return study


def _state_forecasts(study: Study, control: Control, observations: Collection[str]) -> None:
    for setting in [each for each in control.settings if each.name in ("forecasts", "predictions")]:
        control.settings.remove(setting)
        for name in filter(None, re.split(r"[,\s]+", setting.value.lower())):
            if name not in observations:
                said = f"the forecast {name} is not an observation. {suggest(name, observations)}"
                raise study.source.error(setting.line, said)
            label = "objective_" if name == "objective" else name
            study.predictions[label] = Entry(
                f"{BLOCK}.{'raw_cost' if name == 'cost' else name}", setting.line
            )
    if study.predictions and not study.objective:
        study.note(
            next(iter(study.predictions.values())).line or 0,
            "the forecasts' errors rest on the observations alone. PEST++ adds a prior from the bounds. "
            "To do the same, give each variable a 'prior'.",
        )


def _state_settings(study: Study, settings: Sequence[Setting]) -> None:
    """Those that have not been refused."""
    for setting in settings:
        line, name, value = setting
        if name in ("tpl_force_decimal", "fill_tpl_zeros"):
            study.set(name, setting.is_on, line)
        elif name == "additional_ins_delimiters":
            study.set(name, value, line)
        elif name == "global_opt" and setting.is_on:
            study.search_globally(line, name)
        elif _ENSEMBLES.fullmatch(name):
            study.note(line, f"{name} is not read. Parameters and measurements come from the control file.")
        elif (name, value.lower()) == ("glm_normal_form", "prior"):
            study.note(
                line, f"{name} is not carried over, so no prior holds the parameters near their starts."
            )
        elif name != "pestmode":
            study.ignored.append((line, name))


def _read_control_data(study: Study, control: Control) -> list[Setting]:
    """Make a setting of its mode. Returns the counts that it declares."""
    section = control.take("control data")
    if not section.lines:
        return []
    lines = [(line, text.replace(",", " ").split()) for line, text in section.lines]
    if len(lines) < 2 or len(lines[0][1]) < 2 or len(lines[1][1]) < 4:
        raise study.source.error(section.line, "* control data must begin with PESTMODE and the counts.")
    control.settings.append(Setting(lines[0][0], "pestmode", lines[0][1][1]))
    study.ignored.append((section.line, "* control data (NOPTMAX, the lambdas and the tolerances)"))
    line, words = lines[1]
    return [Setting(line, name, words[at]) for at, name in ((0, "NPAR"), (1, "NOBS"), (3, "NPRIOR"))]


def _odd_groups(control: Control, groups: Mapping[str, Row]) -> Iterator[tuple[int, str]]:
    """`groups` are those with any weight, each with its first row."""
    for row in control.rows(control.take("observation groups"), ("name", "target or file", "file")):
        name, *more = row.cells.values() or [""]
        files = [word for word in more if not re.fullmatch(NUMBER, word)]
        if files and name.lower() in groups:
            yield row.line, f"the group {name} has the covariance matrix {files[0]}: {_CORRELATED}"
    for name, row in groups.items():
        if name.startswith(_ONE_SIDED):
            advice = "Begin its name with less_than or greater_than."
            yield row.anchor, f"to PEST++, the group {name} holds inequalities. {advice}"


def _odd_columns(rows: Sequence[Row]) -> Iterator[tuple[int, str]]:
    for column, idle in _COLUMNS.items():
        if odd := [row for row in rows if row.cells.get(column, idle[0]).lower() not in idle]:
            yield odd[0].anchor, f"the column {column} cannot be carried over. Remove it."


def _odd_settings(control: Control) -> Iterator[tuple[int, str]]:
    """Among them are the sections that have not been read by now."""
    for setting in control.settings:
        line, name, value = setting
        if (name, value.lower()) == ("global_opt", "moea"):
            yield line, "global_opt(moea) asks for a Pareto front. Write de for one global optimum."
        if name == "pestmode" and (mode := value.lower()[:5]) not in ("estim", "regul"):
            yield line, f"PESTMODE is {value}: {_MODES.get(mode, 'write estimation.')}"
        for pattern, reason in _REFUSED.items():
            if re.fullmatch(pattern, name) and setting.is_on:
                yield line, f"{name}: {reason}"
    for name, section in control.sections.items():
        if name not in _OWN_SECTIONS and section.lines:
            yield section.line, f"* {name} may change the problem, and cannot be carried over. Remove it."


def _state_priors(study: Study, priors: Sequence[Prior], parameters: Collection[str]) -> dict[str, str]:
    """Returns new names for the parameters that the formula could not spell."""
    used = []
    for prior in priors:
        if prior.row.number("weight"):
            used.append(prior)
        else:
            study.ignored.append((prior.row.anchor, f"{prior.row.text('pilbl')} (weight 0)"))
    names = dict.fromkeys(name for prior in used for _, name, _ in prior.terms)
    renamed = identifiers((name for name in names if not is_identifier(name)), parameters)
    if used:
        formula = Formula([f"{BLOCK}.cost", *(f"+ {prior.formula(renamed)}" for prior in used)])
        study.objective["minimize"] = Entry(
            formula, used[0].row.anchor, "the misfit, and the prior information"
        )
    return renamed


def _state_observations(study: Study, observations: Mapping[str, Row]) -> None:
    groups: dict[str, dict[str, Row]] = {}
    for name, row in observations.items():
        groups.setdefault(group_of(row), {})[name] = row
    for group, rows in list(groups.items()):
        if not any(row.number("weight") for row in rows.values()):
            study.note(_first_line(rows), f"the group {group} has no weight. It is read, but not fitted.")
            del groups[group]
    if not groups:
        raise study.source.error(None, "no observation has a weight, so there is nothing to fit.")
    fitted = {name: row for rows in groups.values() for name, row in rows.items()}
    if len(groups) > MOST_GROUPS:
        study.notes.append(f"the {len(groups)} groups of observations are stated and reported as one.")
        groups = {}
        for name, row in fitted.items():
            groups.setdefault(bound_of(row) or "all", {})[name] = row
    labels = identifiers((group for group in groups if not is_identifier(group)), groups)
    for group, rows in groups.items():
        label = labels.get(group, group)
        if study.objective:  # beside prior information, the size of a weight has a meaning: 1 / sigma
            rows = {name: row for name, row in rows.items() if row.number("weight")}
        values = [row.number("obsval") for row in rows.values()]
        weights = [abs(row.number("weight")) for row in rows.values()]
        observed = Observed(list(rows), values, "weight", weights, bound_of(next(iter(rows.values()))))
        if study.objective:
            observed = observed._replace(key="sigma", sizes=[1 / weight for weight in weights])
        study.observe(("observed", label), label, observed, _first_line(rows), total=len(fitted))


def _first_line(rows: Mapping[str, Row]) -> int:
    return min(row.anchor for row in rows.values())

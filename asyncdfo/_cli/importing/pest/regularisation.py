"""Regularisation mode, in which PEST weighs the regul groups so that the measurements' Φ is PHIMLIM."""

from collections.abc import Sequence

from asyncdfo._cli.importing.pest.control import Control, Row
from asyncdfo._cli.importing.pest.parameters import group_of
from asyncdfo._cli.importing.study import Entry, Study

_LINES = (("phimlim",), ("wfinit",), ("wffac", "wftol", "iregadj"))
"""The first words on each line of the section. Version 2 of the control file gives them as keywords."""
_AS_THEY_STAND = "Or write estimation for PESTMODE, to keep all weights as they stand."


def state_regularisation(
    study: Study, control: Control, observations: Sequence[Row], priors: Sequence[Row]
) -> None:
    modes = [each for each in control.settings if each.name == "pestmode"]
    observations, priors = ([row for row in rows if row.number("weight")] for rows in (observations, priors))
    groups = {group_of(row) for row in (*observations, *priors) if group_of(row).startswith("regul")}
    if not (groups and modes and modes[-1].value.lower().startswith("regul")):
        return
    if row := next((each for each in observations if group_of(each) in groups), None):
        raise study.source.error(
            row.anchor,
            f"the group {group_of(row)} holds observations, but only prior information can be weighted to "
            f"reach PHIMLIM. State it as prior information. {_AS_THEY_STAND}",
        )
    if row := next((each for each in priors if group_of(each) not in groups), None):
        raise study.source.error(
            row.anchor,
            f"the prior information {row.text('pilbl')} is in no regul group, but all of it is weighed alike "
            f"to reach PHIMLIM. Move it into one. {_AS_THEY_STAND}",
        )
    stated = _settings(control)
    if "phimlim" not in stated:
        raise study.source.error(modes[-1].line, f"there is no PHIMLIM. Add it. {_AS_THEY_STAND}")
    for name, option, power in (("phimlim", "target_misfit", 1), ("wfinit", "prior_weight", 2)):
        if row := stated.get(name):
            if row.number(name) <= 0:
                raise row.error(f"{name.upper()} must be above 0.")
            study.options[option] = Entry(
                row.number(name) ** power, row.line, name.upper() + " squared" * (power - 1)
            )
    if len(groups) > 1 and (row := stated.get("iregadj")) and row.number("iregadj"):
        study.note(
            row.line, "IREGADJ is not carried over: the regul groups keep the ratios of their weights."
        )


def _settings(control: Control) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for (line, text), names in zip(control.take("regularisation").lines, _LINES, strict=False):
        cells = dict(zip(names, text.replace(",", " ").split(), strict=False))
        found |= dict.fromkeys(cells, Row(control.source, line, line, cells))
    for setting in [each for each in control.settings if each.name in ("phimlim", "wfinit", "iregadj")]:
        control.settings.remove(setting)
        found[setting.name] = Row(control.source, setting.line, setting.line, {setting.name: setting.value})
    return found

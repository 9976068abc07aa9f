"""A Dakota input as a study."""

import glob
import os
import re
from collections.abc import Sequence

from asyncdfo._cli.importing.dakota.pointers import Chosen, choose
from asyncdfo._cli.importing.dakota.responses import Responses
from asyncdfo._cli.importing.dakota.syntax import Node, parse
from asyncdfo._cli.importing.dakota.variables import (
    linear_rows,
    matrix_columns,
    read_variables,
    state_rows,
    state_variables,
)
from asyncdfo._cli.importing.launching import command
from asyncdfo._cli.importing.source import Source
from asyncdfo._cli.importing.study import Entry, Study, identifiers, is_identifier

_REPORTS = ("dakota.rst", "dakota_tabular.dat", "dakota_results.*", "dakota.out", "lhs_*.out", "fort.13")
_REPORT_KEYWORDS = re.compile(r"tabular_\w*file|output_file|error_file|write_restart|results_output_file")


def read_dakota(source: Source) -> Study:
    study, blocks = Study("Dakota", source), parse(source)
    chosen = choose(source, blocks)
    method_blocks = [each.block for each in chosen.methods if each.block]
    # Where methods run in turn, the last gives the answer.
    switches = [block.peek("scaling") for block in (method_blocks[0], method_blocks[-1])]
    scaling = any(switches)
    variables = read_variables(chosen.variables, scaling=scaling)
    responses = Responses(chosen.responses, scaling=scaling)
    for switch in switches:
        switch.is_read = responses.primary.peek("primary_scales").is_read
    for name, keyword, _, _ in chosen.methods:
        if name == "pareto_set" or (name == "moga" and len(responses.terms) > 1):
            raise source.error(
                keyword.line, f"{name} asks for a Pareto front. Name soga, and give the objectives weights."
            )
    relaxed = any(each.name == "branch_and_bound" for each in chosen.methods)
    rows = list(linear_rows([chosen.variables, *method_blocks], matrix_columns(variables, relaxed=relaxed)))

    in_rows = dict.fromkeys(name for row in rows for _, name in row.terms)
    taken = [*(each.descriptor for each in variables), *responses.labels, "cost"]
    is_cost = len(responses.terms) == 1 and not responses.is_fit
    odd_outputs = [
        label
        for index, label in enumerate(responses.labels)
        if not is_identifier(label) or (label == "cost" and (index or not is_cost))
    ]
    names = identifiers(dict.fromkeys([*(n for n in in_rows if not is_identifier(n)), *odd_outputs]), taken)

    study.set("protocol", "dakota")
    _read_files(study, chosen.interface, blocks)
    _read_drivers(study, chosen.interface)
    constants = state_variables(study, variables, names)
    state_rows(study, rows, names)
    responses.state(study, names, [each for each in variables if each.is_state], constants)
    if names:
        study.set("descriptors", {new: old for old, new in names.items()}, comment="as the driver knows them")
    if constants:
        study.set("constants", constants, chosen.variables.line, "the variables that are not active")
    _read_effort(study, chosen)
    if found := chosen.global_search():
        name, keyword = found
        keyword.is_read = True
        study.search_globally(keyword.line, name)
    for block in blocks:
        if block.is_read or block.name in ("environment", "method"):
            study.ignored += [(each.line, each.name) for each in block.unread()]
        else:
            study.note(block.line, f"the problem does not use this {block.name} block.")
    return study


def _read_drivers(study: Study, interface: Node) -> None:
    drivers = interface["analysis_drivers"]
    if not drivers:
        raise interface.error("has no analysis_drivers. Name the program to run.")
    interface["fork"].is_read = True
    shell, arguments = bool(interface["system"]), not interface["verbatim"]

    def value(node: Node, text: str) -> str | list[str]:
        text = _from_study_folder(study, text, interface.peek("named").text())
        return command(
            study, node.line, text, shell=shell, arguments=arguments, kept=("PARAMETERS", "RESULTS")
        )

    first, *more = (value(drivers, text) for text in drivers.texts())
    study.set("command", first, drivers.line)
    if more:
        study.set("more_drivers", more, drivers.line)
    for key in ("input_filter", "output_filter"):
        if node := interface[key]:
            study.set(key, value(node, node.text()), node.line)
    if node := interface["analysis_components"]:
        study.set(node.name, node.texts(), node.line)


def _from_study_folder(study: Study, text: str, work_directory: str) -> str:
    """A ../driver.py that leads up from Dakota's work folder would lead nowhere from ours."""
    folder = study.source.path.parent

    def rebased(word: re.Match[str]) -> str:
        path = os.path.normpath(os.path.join(work_directory, word[0]))
        return path if os.path.isfile(folder / path) and not os.path.exists(folder / word[0]) else word[0]

    return re.sub(r"(?<!\S)\.\./\S+", rebased, text)


def _read_files(study: Study, interface: Node, blocks: Sequence[Node]) -> None:
    for key in ("parameters_file", "results_file"):
        if node := interface[key]:
            study.set(key, node.text(), node.line)
    for key in ("file_tag", "aprepro", "labeled", "verbatim"):
        if node := interface[key]:
            study.set(key, True, node.line)
    for key in ("copy_files", "link_files"):
        if node := interface[key]:
            study.set(key, [name.replace("\\", "/") for name in node.texts()], node.line)
    for key in ("parameters_format", "results_format", "standard"):
        interface[key].is_read = True
    if interface["work_directory"]:
        study.shares_folder = False
        name, is_tagged = interface.peek("named").text(), bool(interface.peek("directory_tag"))
        if name and not is_tagged and os.path.isdir(study.source.path.parent / name):
            study.note(
                interface["named"].line,
                f"calls do not see the files that are in {name} now. Add those that they need to copy_files.",
            )
        return
    exchanged = [interface[key].text() for key in ("parameters_file", "results_file")]
    reports = [
        str(each.values[0])
        for block in blocks
        for each in block.children
        if each.values and _REPORT_KEYWORDS.fullmatch(each.name)
    ]
    study.leftovers = [*_REPORTS, *map(glob.escape, reports)]
    study.leftovers += [glob.escape(name) + tag for name in exchanged for tag in ("", ".[0-9]*")]


def _read_effort(study: Study, chosen: Chosen) -> None:
    interface = chosen.interface
    if budget := chosen.methods[0].block["max_function_evaluations"]:
        study.options["max_evals"] = Entry(budget.count(most=2**62), budget.line, budget.name)
    if concurrent := interface["asynchronous"]:
        # Without a limit Dakota starts all the points of a gradient at once.
        count = concurrent["evaluation_concurrency"].count(len(study.variables))
        study.run_at_once(count, concurrent.line)
    if retry := interface["retry"]:
        interface["failure_capture"].is_read = True
        study.set("retries", retry.count(), retry.line)
    if recover := interface["recover"]:
        interface["failure_capture"].is_read = True
        study.note(recover.line, "the values of recover are not used. The search avoids points that fail.")
    if kept := [each for key in ("file_save", "directory_save") if (each := interface[key])]:
        study.options["keep_folders"] = Entry(True, kept[0].line, kept[0].name)

"""PEST's control files, as people and as pyemu write them."""

import csv
import math
import warnings

import numpy as np
import pytest

from asyncdfo import evaluate

STUDY = """\
pcf
# a comment
* control data
restart estimation
5 3 1 2 2
2 2 single point 1 0 0
10 -3 0.3 0.03 10
* parameter groups
g relative 0.01 0 switch 2 parabolic
* parameter data
K:1    log    factor    1.0D1  1e-2  1e3  g  1  0  1  # another
depth  none   relative  2      -5    5    g  -2 100 1
k2     tied   factor    2.5    1     2    g  1  0  1
poro   fixed  factor    0.3    0     1    g  10 0  1
bias   none   relative  1      -9    9    g  1  0  1
K2 k:1
* observation groups
heads
flows
* observation data
H1  9    2    heads
h2  90   0.5  heads
q   1.0  3    flows
* model command line
bin\\Model.sh > NUL
sh post.sh
* model input/output
tpl\\A.tpl  in\\a.dat
"b b.tpl"  b.dat
heads.ins  out.dat
flow.ins   flow.dat
* prior information
p1 2.0 * log(k:1) - 0.5 * depth
& + 1.0 * bias = -1.5 4 priors
p2 1.0 * bias = 3 0 priors
++max_run_fail(2) lambdas(0.1, 1)
"""


@pytest.fixture(autouse=True)
def model(desk):
    """Its outputs are h1 = k:1 + k2, h2 = depth and q = poro + bias, as the templates get them."""
    desk.write("tpl/a.tpl", "ptf ~\n~k:1        ~ ~K2         ~ ~depth      ~\n")
    desk.write("b b.tpl", "ptf $\n$poro       $ $bias       $\n")
    desk.write("heads.ins", "pif @\nl1 !h1! !h2!\n")
    desk.write("flow.ins", "pif @\nl1 !q!\n")
    desk.write("bin/model.sh", "#!/bin/sh\nawk '{ print $1 + $2, $3 }' in/a.dat > out.dat")
    desk.write("post.sh", "awk '{ print $1 + $2 }' b.dat > flow.dat")


def phi(k, depth, bias):
    misfit = (2 * (1.25 * k - 9)) ** 2 + (0.5 * (100 - 2 * depth - 90)) ** 2 + (3 * (3 + bias - 1)) ** 2
    return misfit + (4 * (2 * math.log10(k) - 0.5 * depth + bias + 1.5)) ** 2


def test_the_objective_is_pests_phi(importer):
    assert importer.evaluated(STUDY, k_1=4, depth=-1, bias=0.5).fun == pytest.approx(phi(4, -1, 0.5))
    tables = importer.tables(STUDY)
    assert tables["variables"]["k_1"] == {"start": 10, "lower": 0.01, "upper": 1000, "log": True}
    assert list(tables["blocks"]["model"]["observed"]) == ["heads", "flows"]


def test_what_is_ignored_is_listed(importer):
    text = importer.text(STUDY)
    for remark in (
        "3: * control data",
        "8: * parameter groups",
        "35: p2 (weight 0)",
        "36: max_run_fail, lambdas",
    ):
        assert f"#   line {remark}" in text


def test_exponents_without_a_letter(importer):
    study = STUDY.replace("1.0D1  1e-2", "1.0+1  1.-2").replace("2.0 * log", ".2+1 * log")
    assert importer.tables(study.replace("= -1.5", "= -15.0-1")) == importer.tables(STUDY)


def test_a_start_outside_its_bounds_is_moved_and_its_ties_keep_their_ratio(importer):
    study = STUDY.replace("1e-2  1e3", "1e-2  4")
    assert "line 11: PARVAL1 is outside the bounds for k:1" in importer.text(study)
    assert importer.evaluated(study).fun == pytest.approx(phi(4, 2, 1))


def test_a_parameter_follows_its_parent_if_both_start_at_zero(importer):
    study = STUDY.replace("2.5    1", "0    1").replace("K2 k:1", "K2 bias")
    assert importer.block(study)["parameters"]["k2"] == {"value": 0}
    study = study.replace("relative  1 ", "relative  0 ")
    assert importer.block(study)["parameters"]["k2"] == {"variable": "bias", "ratio": 1}


def test_differential_evolution_becomes_a_global_search(importer):
    options = importer.loaded(STUDY + "++global_opt(de) ies_reg_factor(0.0)").options
    assert (options["search"], options["max_evals"]) == ("global", 300)


@pytest.mark.parametrize(
    "options",
    [
        "++tpl_force_decimal(true) fill_tpl_zeros(1) additional_ins_delimiters('=|')",
        "* control data keyword\ntpl_force_decimal True\nfill_tpl_zeros=1\nadditional_ins_delimiters =|",
    ],
)
def test_options_that_shape_the_models_files(importer, desk, options):
    desk.write("heads.ins", "pif @\nl1 w !h1! !h2!\n")
    desk.write("bin/model.sh", f"#!/bin/sh\ncp b.dat {desk.folder}/seen; echo 'h=9|90' > out.dat")
    found = importer.evaluated(STUDY + options, bias=-1.25e-7)
    assert desk.lines("seen") == ["00000000003.0 -00.000000125"]
    assert (found.outputs["model"]["h1"], found.outputs["model"]["h2"]) == (9, 90)


def test_a_command_for_derivatives_is_not_run(importer):
    study = STUDY.replace("g  -2 100 1", "g  -2 100 2")
    assert "after" not in importer.block(study) and "line 26: a command for derivatives" in importer.text(
        study
    )


@pytest.mark.parametrize("version", [1, 2])
def test_what_pyemu_writes(importer, desk, monkeypatch, version):
    import pyemu

    monkeypatch.chdir(desk.folder)
    desk.write("b.tpl", (desk.folder / "b b.tpl").read_text())
    with warnings.catch_warnings(action="ignore"):
        pst = pyemu.Pst.from_io_files(
            ["tpl/a.tpl", "b.tpl"], ["in/a.dat", "b.dat"], ["heads.ins", "flow.ins"], ["out.dat", "flow.dat"]
        )
        parameters, observations = pst.parameter_data, pst.observation_data
        for name, row in {
            "k:1": ("log", 10, 0.01, 1e3, 1, 0),
            "depth": ("none", 2, -5, 5, -2, 100),
            "k2": ("tied", 2.5, 1, 9, 1, 0),
            "poro": ("fixed", 0.3, 0, 1, 10, 0),
            "bias": ("none", 1, -9, 9, 1, 0),
        }.items():
            parameters.loc[name, ["partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"]] = row
        parameters.loc["k2", "partied"] = "k:1"
        observations.loc[["h1", "h2", "q"], ["obsval", "weight"]] = [[9, 2], [90, 0.5], [1, 3]]
        pst.add_pi_equation(["k:1", "depth", "bias"], "p1", -1.5, 4, coef_dict={"k:1": 2, "depth": -0.5})
        pst.model_command = ["bin/model.sh", "sh post.sh"]
        pst.pestpp_options["ies_num_reals"] = 20
        pst.write("written.pst", version=version)
    study = (desk.folder / "written.pst").read_text()
    assert importer.evaluated(study, k_1=4, depth=-1, bias=0.5).fun == pytest.approx(phi(4, -1, 0.5))
    assert "ies_num_reals" in importer.target.read_text()


EXTERNAL = """\
pcf version=2
* control data keyword
noptmax 5
* parameter data external
first.dat sep=w missing_values=none_given
Second.CSV
* observation data external
observations.csv
* model command line
true
* model input
"b b.tpl" b.dat
* model output
many.ins many.dat
"""


def many(desk, names):
    desk.write("first.dat", "parnme partrans parval1 parlbnd parubnd scale\nporo none 1 0 2 none_given\n")
    desk.write(
        "second.csv", '\ufeffPARNME;PARTRANS;PARVAL1;PARLBND;PARUBND\r\n"bias";log;1;0.1;2\r\n;;;;\r\n'
    )
    rows = "".join(f"{name},{at / 7},{at % 3},g{at % 2}\n" for at, name in enumerate(names))
    desk.write("observations.csv", f"obsnme,obsval,weight,obgnme\n{rows}")
    desk.write("many.ins", "pif ~\n" + "".join(f"l1 !{name}!\n" for name in names))


@pytest.mark.parametrize("separator", [",", " "])
def test_plain_names_for_the_columns(importer, desk, separator):
    many(desk, ["a", "b"])
    expected = importer.tables(EXTERNAL)
    table = "name transform value lower_bound upper_bound group\nbias log 1 0.1 2 g\n"
    desk.write("second.csv", table.replace(" ", separator))
    assert importer.tables(EXTERNAL) == expected


def test_hundreds_of_observations_go_into_a_table_for_each_group(importer, desk):
    many(desk, [f"h:{at}" for at in range(300)])
    study = EXTERNAL.replace("true", "seq 300 > many.dat")
    expected = sum((at % 3 * (at + 1 - at / 7)) ** 2 for at in range(300))
    assert importer.evaluated(study).fun == pytest.approx(expected, rel=1e-14)
    assert len(desk.lines("problem.toml")) < 40
    rows = list(csv.reader(desk.lines("problem.g1.csv")))
    assert rows[:2] == [["name", "value", "weight"], ["h:1", repr(1 / 7), "1"]] and len(rows) == 151


@pytest.mark.parametrize("name", ["=1+2", "@sum(1)", "-2", "total", "na", "cost"])
def test_a_name_that_a_table_would_misread_stays_in_the_problem_file(importer, desk, name):
    many(desk, [*(f"h{at}" for at in range(101)), name])
    study = EXTERNAL.replace("true", "seq 102 > many.dat")
    expected = sum((at % 3 * (at + 1 - at / 7)) ** 2 for at in range(102))
    assert importer.evaluated(study).fun == pytest.approx(expected)
    assert not any(line[0] in "=@-+" for line in desk.lines("problem.g1.csv"))


def test_an_existing_table_is_not_overwritten(importer, desk):
    many(desk, [f"h{at}" for at in range(100)])
    desk.write("problem.g1.csv", "mine")
    assert "problem.g1.csv exists already" in importer.refusal(EXTERNAL)
    assert desk.lines("problem.g1.csv") == ["mine"]


def test_a_fault_in_an_external_table_is_placed_there(importer, desk):
    many(desk, ["a", "b"])
    desk.write("observations.csv", "obsnme,obsval,weight\na,1,1\nb,2,5,1\n")
    assert importer.refusal(EXTERNAL).startswith("observations.csv, line 3: there are 4 cells")
    desk.write("observations.csv", "obsnme,obsval,weight,less_than\na,1,1,\nb,2,1,7\n")
    assert importer.refusal(EXTERNAL).startswith("study, line 8: the column less_than")


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("estimation", "prediction", 4, "PESTMODE is prediction"),
        ("heads\nflows", "heads heads.cov\nflows", 18, "covariance matrix heads.cov"),
        ("3    flows", "3    <@flows", 23, "inequalities"),
        ("++max_run_fail(2)", "++opt_direction(max)", 36, "opt_direction"),
        ("++max_run_fail(2)", "* svd assist\nbase.pst\n++", 36, "* svd assist"),
        ("log    factor", "lin    factor", 11, "PARTRANS of k:1"),
        ("1.0D1", "1,5", 11, "decimal point"),
        ("1e-2  1e3", "1e3  1e-2", 11, "above its PARUBND"),
        ("1.0D1", "1-2", 11, "not a finite number"),
        ("max_run_fail(2)", "forecasts(h1, h3)", 36, "the forecast h3 is not an observation"),
        ("max_run_fail(2)", "opt_decision_variable_groups(g)", 36, "management"),
        ("max_run_fail(2)", "ies_weight_ensemble(w.csv)", 36, "changes the weights"),
        ("max_run_fail(2)", "ies_reg_factor(0.1)", 36, "penalty"),
        ("max_run_fail(2)", "global_opt(moea)", 36, "Pareto"),
        ("bias   none", "depth  none", 15, "on line 12 too"),
        ("K2 k:1", "K2 poro", 13, "not an adjustable parameter"),
        ("K2 k:1", "", 13, "tied to nothing"),
        ("log(k:1)", "k:1", 33, "log(k:1)"),
        ("0.5 * depth", "depth", 33, "not an equation"),
        ("0.5 * depth", "0.5 * poro", 33, "names poro"),
        ("q   1.0", "q9  1.0", 23, "no instruction file reads the observation q9"),
        ("flow.ins ", "gone.ins ", 31, "there is no file gone.ins"),
        ("poro   fixed", "por    fixed", 29, "holds poro, which is not a parameter"),
        ("in\\a.dat", "..\\a.dat", 28, "outside the call's own folder"),
    ],
)
def test_refusals_give_the_name_and_the_line(importer, old, new, line, cause):
    message = importer.refusal(STUDY.replace(old, new))
    assert message.startswith(f"study, line {line}: ") and cause in message


@pytest.mark.parametrize(("group", "costs"), [("less_than_q", (9, 0)), ("g_q", (0, 36))])
def test_an_inequality_costs_only_where_it_is_broken(importer, group, costs):
    problem = importer.loaded(STUDY.replace("3    flows", f"3    {group}")).problem
    for bias, cost in zip((-1, -4), costs, strict=True):
        others = phi(10, 2, bias) - (3 * (2 + bias)) ** 2
        assert evaluate(problem, {"bias": bias}).fun == pytest.approx(others + cost)


def test_prior_information_may_be_an_inequality(importer):
    problem = importer.loaded(STUDY.replace("4 priors", "4 l_priors")).problem
    assert evaluate(problem).fun == pytest.approx(phi(10, 2, 1))
    low = evaluate(problem, {"bias": -5})
    assert low.fun == low.outputs["model"]["cost"]


def test_a_forecast_has_an_error_that_the_prior_information_narrows(importer, desk):
    desk.write("heads.ins", "pif @\nl1 !h1! !h:2.x!\n")
    study = STUDY.replace("h2  90   0.5", "h:2.x  90   0").replace("3 0 priors", "-1.5 1 priors")
    result = importer.solved(study + "++forecasts(H:2.x)")
    forecast = result.predictions["h:2.x"]
    assert forecast.value == pytest.approx(100 - 2 * result.variables["depth"], rel=1e-5)
    by_log = 1.25 * 2 * result.variables["k_1"] * math.log(10)
    weighted = np.array([[by_log, 0, 0], [0, 0, 3], [8, -2, 4], [0, 0, 1]])
    assert forecast.stderr == pytest.approx(2 * np.linalg.inv(weighted.T @ weighted)[1, 1] ** 0.5, rel=0.01)


REGULARISED = (
    STUDY.replace("estimation", "regularization").replace("4 priors", "4 regul_k")
    + "* regularization\n2 2.1 0.1\n2.0 1e-10 1e10\n1.3 1e-2 1\n"
)


def test_regularisation_weighs_the_prior_information_to_reach_phimlim(importer, desk):
    desk.write("bin/model.sh", "#!/bin/sh\nawk -v OFMT=%.17g '{ print $1 + $2, $3 }' in/a.dat > out.dat")
    desk.write("post.sh", "awk -v OFMT=%.17g '{ print $1 + $2 }' b.dat > flow.dat")
    assert "options" not in importer.tables(REGULARISED.replace("regul_k", "priors"))
    assert importer.tables(REGULARISED)["options"] == {"target_misfit": 2, "prior_weight": 4}
    result = importer.solved(REGULARISED)
    assert result.success and result.outputs["model"]["cost"] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3 0 priors", "3 1 priors", "line 35: the prior information p2 is in no regul group"),
        ("3    flows", "3    regul_q", "line 23: the group regul_q holds observations"),
        ("2 2.1", "0 2.1", "line 38: PHIMLIM must be above 0"),
    ],
)
def test_regularisation_that_cannot_be_stated(importer, old, new, cause):
    assert cause in importer.refusal(REGULARISED.replace(old, new))

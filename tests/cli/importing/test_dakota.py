"""Dakota's inputs. Where Dakota's manual leaves a doubt, Dakota itself is asked."""

import re
import subprocess

import pytest

PLAIN = """\
method rol
variables continuous_design 2 initial_point 1 2
interface fork analysis_drivers 'driver'
responses objective_functions 1 no_gradients no_hessians
"""
# The responses are x - 1 and 2 x - 8 + c, where c is the second variable, if there is one.
DRIVER = """#!/bin/sh
awk 'NR == 1 { n = $1 } NR == 2 { x = $1 } NR == 3 && n > 1 { c = $1 }
     END { printf "%.15g\\n%.15g\\n", POWER(x - 1), POWER(2 * x - 8 + c) }
     function plain(r) { return r } function square(r) { return r * r }
     function mixed(r) { return (k++ ? -r : r) * r }
' "$1" > "$2"
"""


@pytest.fixture
def dakota(desk, program):
    def run(study):
        desk.write("theirs.in", study)
        done = subprocess.run(
            [program("dakota"), "theirs.in"], cwd=desk.folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
        return done.stdout

    return run


def test_abbreviations_repeats_ranges_comments_and_old_habits(importer):
    tables = importer.tables(
        """
        # an "old" input
        strategy, single_method \\
        METHOD, conmin_mfd max_function_eval = 70  # isn't much
          linear_inequality_constraint_matrix = 1 -2.5 0  0 1 1
          linear_inequality_lower_bounds -1.e+30, -3
        var,
          continuous_des = 3  cdv_initial_point 2*0.5 1.e0
            lower -1:0.5:0  upper = 2 * 4, inf
            desc "a#1" 'b' 'L/D'
          linear_equality_constraint_matrix 1:3 linear_equality_targets 5
        interface analysis_driver = 'driver', fork asynch evaluation_c 3 failure_capture retry 2 param 'p'
        responses num_objective_functions = 1
          nonlinear_inequality_constraints 3 lower_bounds -inf 1 -2 upper_bounds 0 1e30 2
          nonlinear_equality_constraints 1 targets 7
          sense 'max' response_descriptors 'gain' 'cost' 'c' 'd' 'e' no_gradients no_hess
        """
    )
    assert tables["variables"] == {
        "a_1": {"start": 0.5, "lower": -1, "upper": 4},
        "b": {"start": 0.5, "lower": -0.5, "upper": 4},
        "L_D": {"start": 1, "lower": 0},
    }
    assert tables["constraints"] == {
        "linear_inequality_1": "a_1 - 2.5 * b <= 0",
        "linear_inequality_2": "-3 <= b + L_D <= 0",
        "linear_equality_1": "a_1 + 2 * b + 3 * L_D == 5",
    }
    assert tables["options"] == {"maximize": True, "max_evals": 70, "workers": 3, "batch": 3}
    block = tables["blocks"]["model"]
    assert block["outputs"] == ["gain", "cost_2 <= 0", "c >= 1", "-2 <= d <= 2", "e == 7"]
    assert (block["descriptors"], block["retries"]) == ({"a_1": "a#1", "L_D": "L/D", "cost_2": "cost"}, 2)


SEVERAL = """
environment top_method_pointer 'outer'
method id_method 'inner' conmin_frcg max_function_evaluations 5
method id_method 'outer' surrogate_based_local approx_method_pointer 'inner' model_pointer 'fit'
method id_method 'samples' sampling samples 9 model_pointer 'truth'
model id_model 'truth' single interface_pointer 'real' variables_pointer 'wanted'
model id_model 'fit' surrogate global mars dace_method_pointer 'samples' variables_pointer 'wanted'
variables id_variables 'wanted' continuous_design 1 descriptors 'x'
variables id_variables 'other' continuous_design 1 descriptors 'y'
interface id_interface 'real' fork analysis_drivers 'fine'
interface id_interface 'cheap' fork analysis_drivers 'coarse'
responses objective_functions 1 no_gradients no_hessians
"""


def test_pointers_lead_to_the_simulation_behind_a_surrogate(importer):
    tables = importer.tables(SEVERAL)
    assert (list(tables["variables"]), tables["blocks"]["model"]["command"]) == (["x"], "fine")
    assert "options" not in tables
    text = importer.text(SEVERAL)
    assert "line 8: the problem does not use this variables block" in text
    assert "line 2: conmin_frcg, max_function_evaluations" in text
    assert importer.tables(SEVERAL.replace("top_method_pointer 'outer'", "")) == tables
    assert "line 5: interface_pointer names 'gone'" in importer.refusal(
        SEVERAL.replace("r 'real'", "r 'gone'")
    )


DISCRETE = """
method soga
variables
  continuous_design 3 lower_bounds 1 -4 2 upper_bounds 3 -2 inf
  discrete_design_range 2 lower_bounds 2 -8 upper_bounds 7 -1
  discrete_design_set
    integer 2 elements_per_variable 4 2 elements 1 3 7 9 10 20
    string 1 elements 'brass' 'copper' 'steel' 'zinc'
    real 1 elements 1:0.5:3
  continuous_state 1
  discrete_state_set real 1 elements 2.5
interface fork analysis_drivers 'driver'
responses objective_functions 1 no_gradients no_hessians
"""


def test_discrete_variables(importer):
    assert importer.text(DISCRETE).split("[variables]\n")[1].splitlines()[3:9] == [
        "ddriv_1 = { start = 4, lower = 2, upper = 7, integer = true }",
        "ddriv_2 = { start = -5, lower = -8, upper = -1, integer = true }",
        "ddsiv_1 = { start = 3, values = [1, 3, 7, 9] }",
        "ddsiv_2 = { start = 10, values = [10, 20] }",
        'ddssv_1 = { start = "copper", choices = ["brass", "copper", "steel", "zinc"] }',
        "ddsrv_1 = { start = 2.0, values = [1.0, 1.5, 2.0, 2.5, 3.0] }",
    ]
    assert importer.block(DISCRETE)["constants"] == {"csv_1": 0, "dssrv_1": 2.5}


def test_variables_that_are_not_active_keep_their_place(importer):
    study = PLAIN.replace("1 2", "1 2 continuous_state 1 initial_state 3 active state")
    assert importer.tables(study)["variables"] == {
        "cdv_1": {"start": 1, "lower": 1, "upper": 1},
        "cdv_2": {"start": 2, "lower": 2, "upper": 2},
        "csv_1": {"start": 3},
    }
    assert importer.tables(study.replace("active state", "active all"))["variables"]["cdv_2"] == {"start": 2}


def test_default_starts_descriptors_and_order_are_dakotas(importer, desk, dakota):
    desk.write("driver", "#!/bin/sh\ntest -e seen || cp $1 seen; echo 1 > $2")
    dakota(DISCRETE.replace("soga", "centered_parameter_study step_vector 9*1 steps_per_variable 9*0"))
    theirs = [row.split() for row in desk.lines("seen")[1:12]]
    tables = importer.tables(DISCRETE)
    ours = {name: each["start"] for name, each in tables["variables"].items()} | tables["blocks"]["model"][
        "constants"
    ]
    assert list(ours.items()) == [(name, word if word.isalpha() else float(word)) for word, name in theirs]


FILES = {
    "data.dat": "%id a b\n1 0.5 3\n2 1.5 -1\n",
    "variances.dat": "0.5 3 4 0.25\n",
    "configured.dat": "1 2 0.5 3 1 4\n2 -3 1.5 -1 9 1\n",
    "scalars.dat": "0.5 4\n1.5 9\n",
    "curve.1.dat": "3\n",
    "curve.2.dat": "-1\n",
    "curve.1.sigma": "0.25\n",
    "curve.2.sigma": "2\n",
    "both.1.dat": "0.5\n3\n",
    "both.1.sigma": "4 0.25\n",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "responses"),
    [
        ("square", "objective_functions 2"),
        ("mixed", "objective_functions 2 sense 'min' 'max' weights 5 1"),
        ("square", "objective_functions 2 weights 1 3 primary_scales 2 10"),
        ("plain", "calibration_terms 2 weights 9 2"),
        ("plain", "calibration_terms 2 weights 9 2 primary_scales 2 5"),
        ("plain", "calibration_terms 2 calibration_data_file 'data.dat' num_experiments 2"),
        (
            "plain",
            "calibration_terms 2 weights 9 2 calibration_data_file 'variances.dat' freeform "
            "variance_type 'scalar'",
        ),
        (
            "plain",
            "calibration_terms 2 calibration_data_file 'configured.dat' custom_annotated exp_id "
            "num_experiments 2 num_config_variables 1 variance_type 'scalar'",
        ),
        (
            "plain",
            "descriptors 'peak' 'curve' calibration_terms 2 scalar_calibration_terms 1 "
            "field_calibration_terms 1 lengths 1 calibration_data num_experiments 2 "
            "variance_type 'scalar' scalar_data_file 'scalars.dat' freeform",
        ),
        (
            "plain",
            "descriptors 'both' calibration_terms 1 field_calibration_terms 1 lengths 2 calibration_data "
            "variance_type 'diagonal'",
        ),
    ],
)
def test_dakota_weighs_the_responses_as_we_do(importer, desk, dakota, power, responses):
    for name, text in FILES.items():
        desk.write(name, text)
    desk.write("driver", DRIVER.replace("POWER", power))
    study = f"""
        method {"nl2sol" if power == "plain" else "optpp_q_newton"} {"scaling" * ("scales" in responses)}
        variables continuous_design 1 lower_bounds -9 upper_bounds 9 continuous_state 1 initial_state 1
        interface fork analysis_drivers './driver'
        responses {responses} numerical_gradients central no_hessians
        """
    ours = importer.solved(study)
    theirs = re.findall(r"Best parameters.*\s+(\S+)", dakota(study))[-1]
    assert ours.success and ours.x[0] == pytest.approx(float(theirs), abs=2e-3)


@pytest.mark.parametrize(
    "interface",
    [
        "fork analysis_drivers 'spy \"a b\" {c}' parameters_file 'p' results_file 'r' file_tag aprepro",
        "system analysis_drivers 'echo $((1 + 2)) {c} >> $LOG; spy' parameters_file 'p' results_file 'r'",
        "fork analysis_drivers 'spy {PARAMETERS} {RESULTS}' verbatim labeled "
        "parameters_file 'p' results_file 'r'",
        "fork analysis_drivers 'spy' parameters_file 'p' results_file 'r' analysis_components 'mesh' "
        "work_directory named 'work' directory_tag link_files 'kit/*'",
        "fork analysis_drivers 'sh ../spy' parameters_file 'p' results_file 'r' work_directory named 'work'",
    ],
)
def test_a_driver_sees_what_dakota_shows_it(importer, desk, dakota, monkeypatch, interface):
    desk.write("kit/mesh", "fine")
    desk.write(
        "spy",
        """#!/bin/sh
        printf '[%s]' "$@" >> $LOG; shift $(($# - 2))
        cat $1 >> $LOG; cat mesh kit/mesh >> $LOG 2> /dev/null; echo '1 f(x)' > $2""",
    )
    study = f"""
        method rol
        variables continuous_design 2 initial_point 1 2 descriptors 'L/D' 'w'
          linear_inequality_constraint_matrix 1 -1
        interface {interface}
        responses objective_functions 1 descriptors 'f(x)' no_gradients no_hessians
        """
    monkeypatch.setenv("LOG", str(desk.folder / "ours"))
    assert importer.evaluated(study).fun == 1
    monkeypatch.setenv("LOG", str(desk.folder / "theirs"))
    dakota(study.replace("rol", "list_parameter_study list_of_points 1 2"))
    assert " ".join(desk.lines("ours")).split() == " ".join(desk.lines("theirs")).split()


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("rol", "sampling samples 9", 1, "sampling is not an optimizer"),
        ("rol", "pareto_set method_name 'rol'", 1, "pareto_set"),
        ("rol", "rol model nested sub_method_pointer 'a'", 1, "nested"),
        ("1 2", "1 2 normal_uncertain 1 means 0 std_deviations 1", 2, "normal_uncertain"),
        ("1 2", "1 2 3", 2, "initial_point has 3 values, but needs 2"),
        ("1 2", "1,5 2,5", 2, "initial_point has 4 values"),
        ("1 2", "1 2 lower_bonds 0 0", 2, "Did you mean 'lower_bounds'"),
        ("1 2", "1 2 initial_point 3 4", 2, "on line 2 too"),
        ("1 2", "1 2 linear_inequality 1 1", 2, "may stand for"),
        ("1 2", "1 2 linear_equality_constraint_matrix 1 1 1", 2, "each row needs 2"),
        ("1 2", "99999999999*1", 2, "the count before *"),
        ("1 2", "1:0:2", 2, "must reach its end"),
        ("1 2", "{x} 2", 2, "preprocessor"),
        ("1 2", "1 2 lower_bounds 5 5 upper_bounds 4 4", 2, "cannot be carried over"),
        ("fork", "direct", 3, "direct: only a program"),
        ("fork", "fork batch size 4", 3, "batch"),
        ("fork", "fork results_file '../r'", 3, "outside the call's own folder"),
        ("fork", "fork work_directory copy_files 'gone'", 3, "gone"),
        ("'driver'", "'driver", 3, "quotes"),
        ("objective_functions", "response_functions", 4, "response_functions"),
        (
            "objective_functions 1",
            "calibration_terms 1 calibration_data variance_type 'matrix'",
            4,
            "'matrix'",
        ),
    ],
)
def test_refusals_give_the_name_and_the_line(importer, old, new, line, cause):
    message = importer.refusal(PLAIN.replace(old, new))
    assert message.startswith(f"study, line {line}: ") and cause in message


@pytest.mark.parametrize(
    "method",
    [
        "moga",
        "hybrid sequential method_name_list 'moga' 'rol'",
        "surrogate_based_global approx_method_pointer 'a' method id_method 'a' moga",
    ],
)
def test_a_pareto_front_is_refused(importer, method):
    assert "line 1: moga" in importer.refusal(PLAIN.replace("rol", method).replace("ions 1", "ions 2"))


def test_a_row_has_a_column_for_each_active_variable_but_the_strings(importer):
    mixed = "1 discrete_design_range 1 linear_inequality_constraint_matrix 1 -2"
    assert importer.tables(PLAIN.replace("2 initial_point 1 2", mixed))["constraints"] == {
        "linear_inequality_1": "cdv_1 - 2 * ddriv_1 <= 0"
    }
    sets = """1 discrete_design_set integer 1 elements 1 2 categorical 'yes' string 1 elements 'a' 'b'
        real 1 elements 1 2 continuous_state 1 active all linear_equality_constraint_matrix 2:5"""
    study = PLAIN.replace("2 initial_point 1 2", sets)
    for method, row in [
        ("soga", "2 * cdv_1 + 3 * csv_1 + 4 * ddsiv_1 + 5 * ddsrv_1 == 0"),
        ("branch_and_bound method_name 'rol'", "2 * cdv_1 + 3 * ddsrv_1 + 4 * csv_1 + 5 * ddsiv_1 == 0"),
    ]:
        assert importer.tables(study.replace("rol", method))["constraints"] == {"linear_equality_1": row}


BOUNDED = PLAIN.replace("1 2", "1 2 lower_bounds 0 0 upper_bounds 5 5")
INNER = "method_pointer 'a' method id_method 'a'"


@pytest.mark.parametrize(
    ("method", "search"),
    [
        ("multi_start method_name 'rol' random_starts 5", "global"),
        ("coliny_dir", "global"),
        ("efficient_global", "global"),
        ("mesh_adaptive_search variable_neighborhood_search 0.5", "global"),
        ("hybrid sequential method_name_list 'coliny_ea' 'rol'", "global"),
        ("hybrid sequential method_pointer_list 'a' method id_method 'a' sampling samples 9", "global"),
        ("mesh_adaptive_search variable_neighborhood_search 0", None),
        ("hybrid sequential method_name_list 'coliny_cobyla' 'rol'", None),
        (f"surrogate_based_local {INNER} soga", None),
    ],
)
def test_a_global_method_becomes_a_global_search(importer, method, search):
    options = importer.loaded(BOUNDED.replace("rol", method)).options
    assert (options.get("search"), options.get("max_evals")) == (search, search and 200)


def test_a_global_search_keeps_its_budget_and_needs_bounds(importer):
    text = importer.text(BOUNDED.replace("rol", "soga max_function_evaluations 70 seed 1"))
    assert "max_evals = 70" in text and "#   line 1: seed\n" in text
    text = importer.text(PLAIN.replace("rol", "multi_start method_name 'rol' starting_points 3 4"))
    assert "[options]\n" not in text and "multi_start asks for a global search, but this run is only" in text


def test_an_inner_method_brings_its_constraints_and_its_scaling(importer):
    method = f"multi_start {INNER} rol scaling linear_inequality_constraint_matrix 1 -1"
    tables = importer.tables(BOUNDED.replace("rol", method).replace("ions 1", "ions 2 primary_scales 1 10"))
    assert tables["constraints"] == {"linear_inequality_1": "cdv_1 - cdv_2 <= 0"}
    assert tables["objective"] == {"minimize": "0.5 * model.obj_fn_1 + 0.05 * model.obj_fn_2"}


def test_a_negative_scale_maximizes_unless_it_is_switched_off(importer):
    study = PLAIN.replace("rol", "rol scaling").replace("ions 1", "ions 1 primary_scales -2")
    assert importer.tables(study)["options"] == {"maximize": True}
    assert "options" not in importer.tables(study.replace("-2", "-2 primary_scale_types 'none'"))


def test_files_that_lie_in_the_work_directory_get_a_note(importer, desk):
    desk.write("work/mesh", "fine")
    text = importer.text(PLAIN.replace("fork", "fork work_directory named 'work'"))
    assert "calls do not see the files that are in work" in text


def test_data_of_another_shape_is_refused(importer, desk):
    desk.write("data.dat", "1.5\n2.5\n3.5\n")
    study = PLAIN.replace(
        "objective_functions 1", "calibration_terms 1 calibration_data_file 'data.dat' freeform"
    )
    assert "data.dat: it has 3 values, but the input calls for 1" in importer.refusal(study)

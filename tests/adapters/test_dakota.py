"""Drivers that were written for Dakota."""

import os
import subprocess
from functools import partial

import numpy as np
import pytest

from asyncdfo import Dakota, ProblemError
from tests.adapters.support import cost, failure, reading, write

INPUTS = {"T": 0.1 + 0.2, "v": np.array([1.0, -2.0])}


def dakota_parameters(tmp_path, **settings):
    driver = Dakota(["sh", "-c", "cp $0 ../copy; echo 1 2 > $1"], outputs=["mass", "c <= 0"], **settings)
    assert reading(driver, INPUTS, workspace=tmp_path).inputs is None
    return (tmp_path / "copy").read_text().splitlines()


def test_dakota_standard_parameters(tmp_path):
    rows = [
        *(
            "3 variables",
            "3.000000000000000e-01 T",
            "1.000000000000000e+00 v_1",
            "-2.000000000000000e+00 v_2",
        ),
        *("2 functions", "1 ASV_1:mass", "1 ASV_2:c", "3 derivative_variables"),
        *("1 DVV_1:T", "2 DVV_2:v_1", "3 DVV_3:v_2", "0 analysis_components", "1 eval_id", "0 metadata"),
    ]
    expected = [" " * 21 + value.rjust(22) + " " + tag for value, tag in map(str.split, rows)]
    assert dakota_parameters(tmp_path, parameters_file="in.1", results_file="out.1") == expected


def test_dakota_aprepro_parameters(tmp_path):
    lines = [" ".join(line.split()) for line in dakota_parameters(tmp_path, aprepro=True)]
    assert lines[:2] == ["{ DAKOTA_VARS = 3 }", "{ T = 3.000000000000000e-01 }"]
    assert lines[4:8] == [
        "{ DAKOTA_FNS = 2 }",
        "{ ASV_1:mass = 1 }",
        "{ ASV_2:c = 1 }",
        "{ DAKOTA_DER_VARS = 3 }",
    ]
    assert lines[-3:] == ["{ DAKOTA_AN_COMPS = 0 }", "{ DAKOTA_EVAL_ID = 1 }", "{ DAKOTA_METADATA = 0 }"]


def dakota(results, code=0):
    script = f"printf '{results}' > $1; exit {code}"
    return Dakota(["sh", "-c", script], outputs=["f", "-1 <= g <= 2", "h == 3"])


def test_dakota_results():
    driver = dakota(r" 1.5D+00 obj_fn\n-2 g1\n3e0\n[ 7 8 ]\n", code=1)
    assert reading(driver, INPUTS).outputs == {"cost": 1.5, "g": -2, "h": 3}
    assert driver.limits == {"g": (-1, 2), "h": (3, 3)}
    assert "reported a failure" in failure(dakota(" FaIl 1 2 3"))
    assert "exit code 255" in failure(dakota("1 2 3", code=255))
    assert "has 2 values" in failure(dakota("1 f 2 g"))
    assert "finite" in failure(dakota("1 f nan g 3 h"))


@pytest.mark.parametrize("outputs", [["f", "f"], "c < 0", []])
def test_bad_declarations(outputs):
    with pytest.raises(ProblemError, match="`outputs`"):
        Dakota("driver", outputs=outputs)


def test_a_label_may_begin_with_a_digit():
    assert reading(dakota("1 2nd_mode 2 3d 3 1e"), INPUTS).outputs == {"cost": 1, "g": 2, "h": 3}


def test_labeled_results_must_be_in_order():
    driver = partial(Dakota, ["sh", "-c", "echo 1 b 2 a > $1"], labeled=True, cost=False)
    assert reading(driver(outputs=["b", "a"])).outputs == {"b": 1, "a": 2}
    assert "in order" in failure(driver(outputs=["a", "b"]))


def test_calibration_terms():
    driver = partial(Dakota, ["sh", "-c", "echo 1 -2 5 > $1"], outputs=["a", "b", "g <= 0"])
    assert reading(driver(calibration_terms=2)).outputs == {"a": 1, "b": -2, "g": 5, "cost": 5}
    assert cost(driver(calibration_terms=2, weights=[4, 9])) == 4 + 36
    for wrong in ({"calibration_terms": 3}, {"weights": [1]}, {"calibration_terms": 2, "weights": [1, -1]}):
        with pytest.raises(ProblemError, match=r"calibration_terms|weights"):
            driver(**wrong)


@pytest.mark.parametrize("key", ["files", "copy_files", "link_files"])
def test_the_files_of_a_template_folder_lie_at_the_top(tmp_path, key):
    write(tmp_path / "templatedir" / "drive", '#!/bin/sh\nhelper > "$DAKOTA_RESULTS_FILE"')
    write(tmp_path / "templatedir" / "mesh" / "size", "7")
    write(tmp_path / "templatedir" / "results.out", "99")
    write(tmp_path / "helper", "#!/bin/sh\ncat mesh/size")
    assert cost(Dakota("drive", **{key: ["templatedir/*"]}, folder=tmp_path), x=1.0) == 7
    assert (tmp_path / "templatedir" / "results.out").read_text() == "99"


def test_nothing_is_written_or_removed_through_a_link(tmp_path):
    old = write(tmp_path / "case" / "results.out", "99")
    driver = Dakota(
        "sh -c 'echo 1 > $1'", link_files=["case"], results_file="case/results.out", folder=tmp_path
    )
    assert (cost(driver), old.read_text()) == (1, "99")


STUDY = """
method list_parameter_study list_of_points 1.5 3 1
variables continuous_design 1 descriptors 'x'
  discrete_design_range 1 descriptors 'n' lower_bounds 0 upper_bounds 9
  discrete_design_set string 1 elements 'a' 'b c' descriptors 's'
  discrete_state_set real 1 elements 2.5 3 descriptors 'r' initial_state 2.5
interface {}
  parameters_file 'params.in' results_file 'results.out' work_directory link_files 'templatedir/*'
responses calibration_terms 2 descriptors '2nd_mode' 'b' no_gradients no_hessians
environment tabular_data
"""
SPY = """
    #!/bin/sh
    { echo "${0##*/} $* $DAKOTA_PARAMETERS_FILE $DAKOTA_RESULTS_FILE" mesh*; cat params.in*; } >> "$LOG"
    for last in "$DAKOTA_RESULTS_FILE" "$@"; do :; done
    echo "1.5 2nd_mode $# b" > "${last#-o=}"
"""


@pytest.mark.parametrize(
    ("interface", "command", "keywords"),
    [
        ("analysis_drivers 'spy a' fork", "spy a", {}),
        ("analysis_drivers 'spy' system file_tag", "spy", {"file_tag": True}),
        (
            "analysis_drivers 'spy {PARAMETERS} -o={RESULTS}' analysis_components 'c 1' "
            "fork aprepro verbatim",
            "spy {PARAMETERS} -o={RESULTS}",
            {"aprepro": True, "verbatim": True, "analysis_components": ["c 1"]},
        ),
        (
            "analysis_drivers 'spy' 'spy two' analysis_components 'c1' 'c2' fork",
            "spy",
            {"more_drivers": ["spy two"], "analysis_components": ["c1", "c2"]},
        ),
        (
            "analysis_drivers 'spy' 'spy two' input_filter 'spy in' output_filter 'spy o u t' fork",
            "spy",
            {"more_drivers": ["spy two"], "input_filter": "spy in", "output_filter": "spy o u t"},
        ),
    ],
)
def test_a_driver_sees_what_dakota_itself_shows_it(tmp_path, program, interface, command, keywords):
    write(tmp_path / "spy", SPY)
    write(tmp_path / "templatedir" / "mesh.dat", "")
    write(tmp_path / "study.in", STUDY.format(interface))
    env = {**os.environ, "LOG": str(tmp_path / "theirs")}
    done = subprocess.run(
        [program("dakota"), "study.in"], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    ours = Dakota(
        command,
        outputs=["2nd_mode", "b"],
        calibration_terms=2,
        link_files=["templatedir/*"],
        env={"LOG": tmp_path / "ours"},
        folder=tmp_path,
        **keywords,
    )
    outputs = reading(ours, {"x": 1.5, "n": 3, "s": "b c"}, constants={"r": 2.5}).outputs
    assert (tmp_path / "ours").read_text().split() == (tmp_path / "theirs").read_text().split()
    last_row = (tmp_path / "dakota_tabular.dat").read_text().split()[-2:]
    assert [outputs["2nd_mode"], outputs["b"]] == list(map(float, last_row))


def test_calibration_terms_are_stated_as_measurements():
    driver = Dakota("true", outputs=["a", "b", "c <= 0"], calibration_terms=2, weights=[4, 9])
    assert driver.observed == {"terms": {"names": ["a", "b"], "value": [0, 0], "weight": [2, 3]}}
    assert Dakota("true").observed == {}

"""Whole runs of imported studies with discrete variables, or with a global method."""

import pytest


def test_nomad_with_integer_binary_granular_and_fixed_variables(importer, desk):
    desk.write(
        "bb",
        """#!/bin/sh
        awk '$1 $2 $5 ~ /[.]/ { exit 1 }
             { printf "%.15g\\n", ($1 - 6.3)^2 + ($2 - 0.8)^2 + ($3 - 1.3)^2 + ($4 - 0.37)^2 + $5 }' $1""",
    )
    result = importer.solved(
        """
        DIMENSION 5
        BB_EXE bb
        BB_INPUT_TYPE ( I B R R I )
        GRANULARITY 2 0.25
        X0 ( 2 0 3 1 4 )
        LOWER_BOUND ( 0 - 0.1 -2 0 )
        UPPER_BOUND ( 10 - 5 2 9 )
        FIXED_VARIABLE 4
        """
    )
    assert list(result.variables.values()) == pytest.approx([6, 1, 1.25, 0.37, 4], abs=1e-4)


def test_nomad_with_a_granularity_and_no_bounds(importer, desk):
    desk.write("bb", """#!/bin/sh\nawk '{ printf "%.15g\\n", ($1 + 1.3)^2 }' $1""")
    assert importer.solved("DIMENSION 1\nBB_EXE bb\nX0 * 2\nGRANULARITY * 0.5").variables["x0"] == -1.5


def test_dakota_with_every_kind_of_design_variable(importer, desk):
    desk.write(
        "driver",
        """#!/bin/sh
        awk '{ v[$2] = $1 } END {
            if (v["n"] v["bolts"] ~ /[.]/) exit 255
            sum = (v["x"] - v["load"])^2 + (v["n"] - 6.3)^2 + (v["bolts"] - 7)^2 + (v["wall"] - 2.4)^2
            printf "%.15g\\n", sum + (v["metal"] != "steel")
        }' $1 > $2""",
    )
    result = importer.solved(
        """
        method mesh_adaptive_search
        variables
          continuous_design 1 lower_bounds -2 upper_bounds 2 descriptors 'x'
          discrete_design_range 1 lower_bounds 0 upper_bounds 9 descriptors 'n'
          discrete_design_set
            integer 1 elements 2 4 8 16 descriptors 'bolts'
            string 1 elements 'brass' 'copper' 'steel' descriptors 'metal'
            real 1 elements 1:0.5:3 descriptors 'wall'
          continuous_state 1 initial_state 0.7 descriptors 'load'
        interface fork analysis_drivers 'driver'
        responses objective_functions 1 no_gradients no_hessians
        """
    )
    found = dict(result.variables)
    assert found.pop("x") == pytest.approx(0.7, abs=1e-4)
    assert found == {"n": 6, "bolts": 8, "metal": "steel", "wall": 2.5}


def test_dakotas_multi_start_leaves_the_nearest_valley(importer, desk):
    desk.write(
        "driver",
        """#!/bin/sh\nawk 'NR == 2 { printf "%.15g\\n%.15g\\n", $1^2 - 4, 0.3 * ($1 + 2) }' $1 > $2""",
    )
    result = importer.solved(
        """
        method multi_start method_name 'nl2sol' random_starts 5
        variables continuous_design 1 initial_point 2.5 lower_bounds -3 upper_bounds 3
        interface fork analysis_drivers 'driver'
        responses calibration_terms 2 numerical_gradients no_hessians
        """
    )
    assert result.x[0] == pytest.approx(-2, abs=1e-3)

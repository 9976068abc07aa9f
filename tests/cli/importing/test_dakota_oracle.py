"""Random small inputs with mixed variables and linear constraints, read by us and by Dakota."""

import random
import subprocess

import numpy as np
import pytest

from asyncdfo import evaluate

# Each variable has its own weight in each response, so the values show the order of the parameters file.
DRIVER = """#!/bin/sh
awk 'NR == 1 { n = $1 } NR > 1 && NR <= n + 1 { a += $1 * NR; b += $1 * $1 / NR }
     END { printf "%.15g\\n%.15g\\n", a, b }' "$1" > "$2"
"""


def spelt(values):
    return " ".join(map(str, values))


def ranges(draw, keyword, count):
    lower = [draw.randint(-4, -1) for _ in range(count)]
    upper = [draw.randint(0, 4) for _ in range(count)]
    return f"{keyword} {count} lower_bounds {spelt(lower)} upper_bounds {spelt(upper)}"


def sets(draw, kind, count):
    unit = 1 if kind == "integer" else 0.5
    lists = [sorted({0, *draw.sample(range(-4, 5), draw.randint(2, 3))}) for _ in range(count)]
    elements = spelt(unit * each for values in lists for each in values)
    return f"{kind} {count} elements_per_variable {spelt(map(len, lists))} elements {elements}"


def variables(draw):
    """The declarations, in any order, and how many variables are active."""
    lines, counts = [], {}
    for role in ("design", "state"):
        continuous, whole, integers, reals = draw.randint(1, 2), *(draw.randint(0, 2) for _ in range(3))
        counts[role] = continuous + whole + integers + reals
        lines.append(ranges(draw, f"continuous_{role}", continuous))
        if whole:
            lines.append(ranges(draw, f"discrete_{role}_range", whole))
        if listed := [sets(draw, kind, n) for kind, n in (("integer", integers), ("real", reals)) if n]:
            lines.append(f"discrete_{role}_set {spelt(draw.sample(listed, len(listed)))}")
    draw.shuffle(lines)
    view = draw.choice(["", "active design", "active all", "active all", "active state"])
    active = sum(counts.values()) if "all" in view else counts["state" if "state" in view else "design"]
    return "\n".join([view, *lines]), active


def constraints(draw, columns):
    """The keywords, some left to their defaults, and our names for the rows.

    They can be met: the first variable is continuous, and may be 0 or -0.25 while all others are 0.
    """
    lines, names = [], []
    for key, count in (
        ("linear_inequality", draw.randint(1, 2)),
        ("linear_equality", draw.choice([0, 0, 1])),
    ):
        if not count:
            continue
        rows = [
            [draw.randint(1, 3), *draw.choices([-3, -2, -0.5, 0.25, 1, 2], k=columns - 1)]
            for _ in range(count)
        ]
        limits = {"targets": [-0.25 * row[0] for row in rows]}
        if key == "linear_inequality":
            limits = {
                "lower_bounds": [draw.randint(-9, -1) for _ in rows],
                "upper_bounds": [draw.randint(1, 9) for _ in rows],
            }
        lines.append(f"{key}_constraint_matrix {spelt(map(spelt, rows))}")
        lines += [f"{key}_{name} {spelt(values)}" for name, values in limits.items() if draw.random() < 0.7]
        names += [f"{key}_{row + 1}" for row in range(count)]
    return "\n".join(lines), names


@pytest.mark.parametrize(
    "seed", [seed if seed < 3 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(12)]
)
def test_dakota_finds_our_values_at_its_points_and_prefers_the_same_one(importer, desk, program, seed):
    draw = random.Random(seed)
    declared, active = variables(draw)
    keywords, rows = constraints(draw, active)
    senses = spelt(draw.choice(["'min'", "'max'"]) for _ in range(2))
    weight = draw.choice([0.25, 0.5, 0.75])
    desk.write("driver", DRIVER)
    study = f"""
        environment tabular_data output_precision 15
        method soga population_size 12 max_function_evaluations 12 seed {seed + 1} print_each_pop
        variables {declared}
        {keywords}
        interface fork analysis_drivers 'driver'
        responses objective_functions 2 sense {senses} weights {weight} {1 - weight} no_gradients no_hessians
        """
    file = importer.loaded(study)
    done = subprocess.run([program("dakota"), "study"], cwd=desk.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr

    header, *calls = (line.split()[2:] for line in desk.lines("dakota_tabular.dat"))
    # Each row of the population ends with the two responses and the value of each linear constraint.
    population = np.loadtxt(desk.folder / "population_0.dat", ndmin=2)[:, active:]
    best = np.loadtxt(desk.folder / "finaldata1.dat", ndmin=2)[0, active:]
    feasible = []
    for call in calls:
        point = {name: float(word) for name, word in zip(header, call, strict=True)}
        ours = evaluate(file.problem, {name: point[name] for name in file.problem.variables})
        values = [ours.outputs["model"][name] for name in header[-2:]]
        values += [ours.constraints[row].value for row in rows]
        assert any(values == pytest.approx(theirs, abs=1e-7) for theirs in population)
        if all(ours.constraints[row].margin >= 0 for row in rows):
            feasible.append((ours.fun if "'min'" in senses else -ours.fun, values))
    assert len(calls) > 1
    # Among points that miss a limit, Dakota chooses by a measure of its own.
    if feasible:
        assert min(feasible)[1] == pytest.approx(best, abs=1e-7)

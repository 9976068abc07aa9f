"""FMUs, against FMPy."""

import pickle
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from asyncdfo import FMU, Block, Problem, ProblemError, Variable, evaluate, solve
from tests.adapters.support import answers, cost, reading, write

TANK = """
    import os
    from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

    class Tank(Fmi2Slave):
        def __init__(self, **options):
            super().__init__(**options)
            self.inflow, self.area, self.level = 1.0, 1.0, 0.0
            for name in ("inflow", "area"):
                settings = dict(causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
                self.register_variable(Real(name, **settings))
            self.register_variable(Real("level", causality=Fmi2Causality.output))

        def do_step(self, time, step):
            if self.inflow < 0:
                os.abort()
            self.level += step * self.inflow / self.area
            return self.level < 100
"""


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", write(folder / "tank.py", TANK), "-d", folder]
    subprocess.run(build, check=True)
    return folder / "Tank.fmu"


def test_an_fmu_is_extracted_once_and_survives_a_crash(tank, tmp_path, scratch, monkeypatch):
    import fmpy

    extractions, extract = [], fmpy.extract
    monkeypatch.setattr(fmpy, "extract", lambda *arguments: extractions.append(extract(*arguments)))
    simulator = pickle.loads(pickle.dumps(FMU(tank, parameters={"area": 2}, stop_time=3)))
    simulator = simulator.relocated(lambda path: shutil.copy(path, tmp_path))
    assert simulator.select_inputs({"inflow", "area", "other"}) == ("inflow",)
    first, overflow, crash, last = answers(simulator, *({"inflow": x} for x in (4.0, 500.0, -1.0, 2.0)))
    assert (first.outputs, last.outputs) == ({"cost": pytest.approx(6)}, {"cost": pytest.approx(3)})
    assert "before the stop time" in str(overflow)
    assert "SIGABRT" in str(crash)
    assert len(extractions) == 1
    assert not list(scratch.iterdir())


def test_an_output_over_time_is_fitted(tank):
    simulator = FMU(tank, outputs={"h": {"variable": "level", "at": "time"}}, stop_time=3, step_size=0.5)
    block = Block(simulator, observed={"h": {"value": [1.75, 4.9], "at": [0.7, 1.96]}})
    result = solve(Problem({"inflow": Variable(1, 0, 9)}, {"tank": block}))
    assert result.x == pytest.approx([2.5])
    assert result.outputs["tank"]["h.at"] == pytest.approx([0, 0.5, 1, 1.5, 2, 2.5, 3])
    with pytest.raises(ProblemError, match='at = "time"'):
        FMU(tank, outputs={"h": {"variable": "level", "at": "minute"}})


DECAY = """
    from pythonfmu import DefaultExperiment, Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

    class Decay(Fmi2Slave):
        default_experiment = DefaultExperiment(start_time=0, stop_time=10, step_size=0.001)

        def __init__(self, **options):
            super().__init__(**options)
            self.rate, self.left = 1.0, 1.0
            settings = dict(causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
            self.register_variable(Real("rate", **settings))
            self.register_variable(Real("left", causality=Fmi2Causality.output))

        def do_step(self, time, step):
            self.left -= step * self.rate * self.left
            return True
"""


def test_the_default_experiments_step_is_taken_however_many_there_are(tmp_path):
    source = write(tmp_path / "decay.py", DECAY)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", source, "-d", tmp_path], check=True)
    slow, stiff = answers(FMU(tmp_path / "Decay.fmu"), {"rate": 0.5}, {"rate": 200.0})
    assert slow.outputs["cost"] == pytest.approx((1 - 0.0005) ** 10_000, rel=1e-9)
    assert stiff.outputs["cost"] == pytest.approx(0)


def test_bad_fmu_settings(tank, tmp_path):
    with pytest.raises(ProblemError, match="Did you mean 'level'"):
        FMU(tank, outputs={"cost": "levl"})
    with pytest.raises(ProblemError, match="Did you mean 'inflow'"):
        FMU(tank, variables={"q": "inflw"})
    with pytest.raises(ProblemError, match="named like a variable"):
        FMU(tank).select_inputs({"q"})
    with pytest.raises(ProblemError, match="not a readable FMU"):
        FMU(write(tmp_path / "a.fmu", "text"))


# FMI 3: the array y is (gain, 2 * gain) * count * the time simulated. A negative gain ends it.
RAMP = """
    #include <stdbool.h>
    #include <stddef.h>
    static double gain, elapsed; static int count;
    void *fmi3InstantiateCoSimulation() { gain = 1; count = 1; elapsed = 0; return &gain; }
    int fmi3SetFloat64(void *c, unsigned *r, size_t n, double *v) { gain = *v; return 0; }
    int fmi3SetInt32(void *c, unsigned *r, size_t n, int *v) { count = *v; return 0; }
    int fmi3GetFloat64(void *c, unsigned *r, size_t n, double *v) {
        v[0] = gain * count * elapsed; v[1] = 2 * v[0]; return 0;
    }
    int fmi3DoStep(void *c, double t, double h, bool b, bool *event, bool *end, bool *early, double *last) {
        elapsed += h; *end = gain < 0; return 0;
    }
"""
DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="ramp" instantiationToken="1">
    <CoSimulation modelIdentifier="ramp" canHandleVariableCommunicationStepSize="false"/>
    <DefaultExperiment startTime="5" stepSize="0.25"/>
    <ModelVariables>
    <Float64 name="gain" valueReference="1" causality="parameter" variability="fixed" start="1"/>
    <Int32 name="count" valueReference="2" causality="parameter" variability="fixed" start="1"/>
    <Float64 name="y" valueReference="3" causality="output"><Dimension start="2"/></Float64>
    <Binary name="picture" valueReference="4" causality="output"/>
    </ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module")
def ramp(tmp_path_factory, program):
    import fmpy

    folder = tmp_path_factory.mktemp("fmi3")
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi3FunctionTypes.h").read_text()
    unused = {name for name in re.findall(r"(fmi3\w+)TYPE", header) if f"{name}(" not in RAMP}
    write(folder / "ramp.c", RAMP + "".join(f"int {name}() {{ return 0; }}\n" for name in unused))
    subprocess.run([program("gcc"), "-shared", "-fPIC", "-o", "ramp.so", "ramp.c"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "ramp.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        archive.write(folder / "ramp.so", f"binaries/{fmpy.platform_tuple}/ramp{fmpy.sharedLibraryExtension}")
    return folder / "ramp.fmu"


@pytest.mark.parametrize(("step", "elapsed"), [(None, 1), (0.3, 0.9)])
def test_an_array_is_read_where_fmpy_ends(ramp, step, elapsed):
    import fmpy

    starts = {"gain": 1.5, "count": 2}
    theirs = fmpy.simulate_fmu(ramp, validate=False, start_values=starts, output_interval=step, output=["y"])
    ours = reading(FMU(ramp, step_size=step), {"gain": 1.5}, constants={"count": 2}).outputs
    assert list(ours) == ["y"]
    assert ours["y"].tolist() == theirs["y"][-1].tolist() == pytest.approx([3 * elapsed, 6 * elapsed])


def test_an_entry_of_an_array_and_a_model_that_gives_up_on_a_fixed_step(ramp):
    good, bad = answers(FMU(ramp, outputs=["y[2]"], step_size=0.6), {"gain": 1.0}, {"gain": -1.0})
    assert good.outputs == {"cost": pytest.approx(1.2)}
    assert "before the stop time" in str(bad)


def test_what_an_fmu_cannot_take_or_give_is_refused(ramp):
    for settings, message in [
        ({"outputs": ["y[0]"]}, "counted from 1"),
        ({"outputs": ["picture"]}, "no such numeric variable"),
        ({"stop_time": 3}, "starts at time 5"),
    ]:
        with pytest.raises(ProblemError, match=message):
            FMU(ramp, **settings)
    for inputs in ({"count": 2.7}, {"gain": "high"}):
        with pytest.raises(ProblemError, match="does not fit"):
            cost(FMU(ramp), **inputs)


@pytest.mark.slow
def test_an_fmu_in_a_loop_of_links(tank):
    """The pump gives less as the level rises, so the level is 2 · speed / (area + 1)."""

    def pump(speed, level):
        return {"flow": speed - level / 2, "cost": speed**2}

    blocks = {
        "pump": Block(pump, links={"level": {"from": "tank.h", "start": 1}}),
        "tank": Block(
            FMU(tank, outputs={"h": "level"}, stop_time=2),
            links={"inflow": {"from": "pump.flow", "lower": 0}},
        ),
    }
    problem = Problem(
        {"speed": Variable(4, 0, 9), "area": Variable(3, 2, 5)}, blocks, {"full": "tank.h >= 2"}
    )
    assert evaluate(problem, {"speed": 6}).outputs["tank"]["h"] == pytest.approx(3)
    result = solve(problem)
    assert result.success and result.is_consistent and result.x == pytest.approx([3, 2], abs=1e-4)

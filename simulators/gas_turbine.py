"""The three units of a recuperated gas turbine, each a TESPy network of its own.

A stream is its temperature in °C and its pressure in bar. The air flow is 10 kg/s, and power is in kW.
"""

from typing import Any

from tespy.components import Compressor, HeatExchanger, SimpleHeatExchanger, Sink, Source, Turbine
from tespy.connections import Connection
from tespy.networks import Network

FLOW, AMBIENT_T, AMBIENT_P = 10.0, 15.0, 1.013
PRESSURE_KEPT = 0.97
"""Across the heater, and across each side of the recuperator."""


def inlet(unit: Any, port: str, T: float, p: float) -> Any:
    return Connection(Source(f"to {port}"), "out1", unit, port, fluid={"air": 1}, m=FLOW, T=T, p=p)


def outlet(unit: Any, port: str, **known: float) -> Any:
    return Connection(unit, port, Sink(f"from {port}"), "in1", **known)


def solve(*connections: Any) -> None:
    network = Network(iterinfo=False)
    network.units.set_defaults(
        temperature="degC", pressure="bar", pressure_difference="bar", power="kW", heat="kW"
    )
    network.add_conns(*connections)
    network.solve("design", print_results=False)
    # TESPy seldom raises. Any other status means that it found no answer, or an unphysical one.
    if network.status != 0:
        raise RuntimeError(f"TESPy ended with status {network.status}")


def compressor(ratio: float) -> dict[str, Any]:
    unit = Compressor("compressor", eta_s=0.85, pr=ratio)
    solve(inlet(unit, "in1", AMBIENT_T, AMBIENT_P), air := outlet(unit, "out1"))
    return {"air": [air.T.val, air.p.val], "power": unit.P.val}


def recuperator(effectiveness: float, air: Any, exhaust_T: float) -> dict[str, Any]:
    """`size` is its heat transfer per degree, in kW/K."""
    unit = HeatExchanger("recuperator", pr1=PRESSURE_KEPT, pr2=PRESSURE_KEPT)
    warm = outlet(unit, "out2", T=air[0] + effectiveness * (exhaust_T - air[0]))
    exhaust, stack = inlet(unit, "in1", exhaust_T, AMBIENT_P / PRESSURE_KEPT), outlet(unit, "out1")
    solve(exhaust, stack, inlet(unit, "in2", *air), warm)
    return {"air": [warm.T.val, warm.p.val], "size": -unit.Q.val / unit.lmtd.val}


def turbine(firing: float, air: Any) -> dict[str, Any]:
    """With the heater before it, which brings the air to the temperature `firing`."""
    heater, unit = SimpleHeatExchanger("heater", pr=PRESSURE_KEPT), Turbine("turbine", eta_s=0.88)
    exhaust = outlet(unit, "out1", p=AMBIENT_P / PRESSURE_KEPT)
    solve(inlet(heater, "in1", *air), Connection(heater, "out1", unit, "in1", T=firing), exhaust)
    return {"exhaust_T": exhaust.T.val, "power": -unit.P.val, "heat": heater.Q.val}

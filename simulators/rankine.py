"""Organic Rankine cycles in TESPy, heated by geothermal brine. Temperatures are in °C, power in kW."""

from functools import cache

from tespy.components import CycleCloser, HeatExchanger, Pump, SimpleHeatExchanger, Sink, Source, Turbine
from tespy.connections import Connection
from tespy.networks import Network

BRINE_FLOW = 50.0  # kg/s
WELL = 170.0
CONDENSING = 35.0
PINCH = 8.0  # K between the brine and the fluid where it starts to boil


class Cycle:
    """Pump, preheater, evaporator, turbine and condenser. It is built once, and solved for each call."""

    def __init__(self, fluid: str) -> None:
        self.network = Network(iterinfo=False)
        self.network.units.set_defaults(
            temperature="degC", pressure="bar", pressure_difference="bar", power="kW", heat="kW"
        )
        self.pump, self.turbine = Pump("pump", eta_s=0.75), Turbine("turbine", eta_s=0.85)
        preheater = HeatExchanger("preheater", pr1=1, pr2=1)
        evaporator = HeatExchanger("evaporator", pr1=1, pr2=1, ttd_l=PINCH)
        condenser, closer = SimpleHeatExchanger("condenser", pr=1), CycleCloser("closer")
        self.vapour = Connection(evaporator, "out2", self.turbine, "in1", x=1)
        self.brine_in = Connection(
            Source("well"), "out1", evaporator, "in1", fluid={"water": 1}, p=20, m=BRINE_FLOW
        )
        self.brine_out = Connection(preheater, "out1", Sink("return"), "in1")
        self.network.add_conns(
            Connection(closer, "out1", self.pump, "in1", fluid={fluid: 1}, x=0, T=CONDENSING),
            Connection(self.pump, "out1", preheater, "in2"),
            Connection(preheater, "out2", evaporator, "in2", x=0),
            self.vapour,
            Connection(self.turbine, "out1", condenser, "in1"),
            Connection(condenser, "out1", closer, "in1"),
            self.brine_in,
            Connection(evaporator, "out1", preheater, "in1"),
            self.brine_out,
        )

    def solve(self, brine: float, boiling: float) -> dict[str, float]:
        self.brine_in.set_attr(T=brine)
        self.vapour.set_attr(T=boiling)
        # Starting from the last solution would let one failure spoil the calls after it.
        self.network.solve("design", init_previous=False, print_results=False)
        # TESPy seldom raises. With status 1 its answer is unphysical, such as a negative flow.
        # With 2 or more it found none, and the network still holds the numbers of the call before.
        if self.network.status != 0:
            raise RuntimeError(f"TESPy ended with status {self.network.status}")
        return {"cost": -(self.turbine.P.val + self.pump.P.val), "brine_out": self.brine_out.T.val}


cycle = cache(Cycle)


def upper(boil_upper: float) -> dict[str, float]:
    """The cycle next to the well. Its "cost" is its net power, to be maximized."""
    return cycle("Isopentane").solve(WELL, boil_upper)


def lower(brine_between: float, boil_lower: float) -> dict[str, float]:
    """The cycle that takes the brine after it."""
    return cycle("Isobutane").solve(brine_between, boil_lower)

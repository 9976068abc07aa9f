"""A hydrogen burner as a well-stirred reactor in Cantera, with what it costs to run.

usage: burner.py VOLUME FUEL RATIO PRESSURE    (litres, g/s of hydrogen, equivalence ratio, bar)
"""

import math
import sys

import cantera

# Illustrative prices.
HYDROGEN = 12.0  # $/kg that leaves unburnt
POWER = 0.02  # $/kWh for the compressor
WEAR = 0.1  # $/h for a liner at 1,800 K, doubling every 100 K


def burn(gas: cantera.Solution, litres: float, fuel: float, ratio: float, bar: float) -> dict[str, float]:
    gas.TP = 300, bar * 1e5
    gas.set_equivalence_ratio(ratio, "H2", "O2:1, N2:3.76")
    flow = fuel / 1000 / gas["H2"].Y[0]
    kilowatts = flow * cantera.gas_constant / gas.mean_molecular_weight * gas.T * math.log(bar) / 1000
    inlet = cantera.Reservoir(gas, clone=True)

    # The tank has a cold steady state too. Starting from burnt gas finds the lit one.
    gas.equilibrate("HP")
    tank = cantera.IdealGasReactor(gas, volume=litres / 1000, clone=True)
    feed = cantera.MassFlowController(inlet, tank, mdot=flow)
    cantera.PressureController(tank, cantera.Reservoir(gas, clone=True), primary=feed, K=1e-5)
    network = cantera.ReactorNet([tank])
    network.rtol, network.atol = 1e-9, 1e-18
    network.advance(100 * tank.mass / flow)

    unburnt = 3600 * flow * tank.phase["H2"].Y[0]
    wear = WEAR * math.exp2((tank.T - 1800) / 100)
    cost = HYDROGEN * unburnt + POWER * kilowatts + wear
    return {"flame": tank.T, "unburnt": unburnt, "cost": cost}


def main() -> None:
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    outputs = burn(cantera.Solution("h2o2.yaml", transport_model=None), *map(float, sys.argv[1:]))
    if outputs["flame"] < 1000:
        sys.exit("The flame blew out.")
    for name, value in outputs.items():
        print(f"{name} = {value:.12g}")


if __name__ == "__main__":
    main()

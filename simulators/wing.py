"""A swept wing: OpenAeroStruct's vortex lattice and beam, NeuralFoil's drag, and Breguet's range.

Half the wing is cut into strips, with the tip first. Forces are in kN, angles in degrees and masses in kg.
"""

from functools import cache
from typing import Any

import aerosandbox
import neuralfoil
import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.structures.section_properties_tube import SectionPropertiesTube
from openaerostruct.structures.spatial_beam_functionals import SpatialBeamFunctionals
from openaerostruct.structures.spatial_beam_setup import SpatialBeamSetup
from openaerostruct.structures.spatial_beam_states import SpatialBeamStates

Array = NDArray[np.float64]

AREA, SPEED, DENSITY, EMPTY_MASS = 60.0, 160.0, 0.55, 17000.0  # m², m/s, kg/m³, kg
PRESSURE = DENSITY * SPEED**2 / 2
RANGE, CONSUMPTION, OTHER_DRAG = 3e6, 1.5e-4, 5.0  # m, 1/s, kN
SWEEP, SPAR, LOAD_FACTOR = 20.0, 0.35, 2.5
CHORDWISE_POINTS = 5


def edges(strips: int) -> Array:
    """As shares of the half span."""
    return np.linspace(1, 0, strips + 1)


def middles(strips: int) -> Array:
    return (edges(strips)[1:] + edges(strips)[:-1]) / 2


def chord(span: float, share: Array) -> Array:
    return 2 * AREA / span / 1.35 * (1 - 0.65 * share)


def along(root_middle_tip: Array, share: Array) -> Array:
    return np.asarray(np.polyval(np.polyfit([0, 0.5, 1], root_middle_tip, 2), share))


def mesh(span: float, angles: Array, points: int) -> Array:
    share, turn = edges(angles.size - 1), np.radians(angles)
    behind_spar = (np.linspace(0, 1, points)[:, None] - SPAR) * chord(span, share)
    nodes = np.zeros((points, angles.size, 3))
    nodes[..., 0] = share * span / 2 * np.tan(np.radians(SWEEP)) + behind_spar * np.cos(turn)
    nodes[..., 1] = -share * span / 2
    nodes[..., 2] = -behind_spar * np.sin(turn)
    return nodes


def model_with(inputs: dict[str, tuple[Any, str | None]]) -> Any:
    problem = om.Problem(reports=False)
    given = problem.model.add_subsystem("given", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in inputs.items():
        given.add_output(name, value, units=units)
    return problem


@cache
def lattice(strips: int) -> Any:
    nodes = mesh(25, np.zeros(strips + 1), CHORDWISE_POINTS)
    surface = {
        "name": "wing", "symmetry": True, "S_ref_type": "projected", "mesh": nodes, "CL0": 0.0, "CD0": 0.0,
        "k_lam": 0.05, "t_over_c_cp": np.array([0.12]), "c_max_t": 0.3, "with_viscous": False,
        "with_wave": False,
    }  # fmt: skip
    flight: dict[str, tuple[Any, str | None]] = {
        "v": (SPEED, "m/s"), "alpha": (0.0, "deg"), "Mach_number": (0.5, None), "re": (5e6, "1/m"),
        "rho": (DENSITY, "kg/m**3"), "cg": (np.zeros(3), "m"),
    }  # fmt: skip
    problem = model_with(flight | {"mesh": (nodes, "m")})
    problem.model.add_subsystem("point", AeroPoint(surfaces=[surface]), promotes_inputs=list(flight))
    problem.model.connect("mesh", ["point.wing.def_mesh", "point.aero_states.wing_def_mesh"])
    return problem.setup()


def aero(span: float, twist: Array, theta: Array) -> dict[str, Any]:
    """`theta` is the twist that the loads add to each strip."""
    problem = lattice(theta.size)
    problem["mesh"] = mesh(span, along(twist, edges(theta.size)) + np.append(theta, 0), CHORDWISE_POINTS)
    problem.run_model()
    forces = problem["point.aero_states.wing_sec_forces"].sum(axis=0) / 1e3
    return {"lift": forces[:, 2], "Di": 2 * forces[:, 0].sum()}


@cache
def spar(strips: int) -> Any:
    nodes = mesh(25, np.zeros(strips + 1), 2)
    surface = {
        "name": "wing", "symmetry": True, "fem_model_type": "tube", "mesh": nodes, "E": 70e9, "G": 27e9,
        "yield": 420e6, "safety_factor": 1.0, "mrho": 2800.0, "fem_origin": SPAR, "wing_weight_ratio": 2.0,
        "struct_weight_relief": False, "distributed_fuel_weight": False, "exact_failure_constraint": True,
    }  # fmt: skip
    sizes = np.ones(strips), "m"
    loads = np.zeros((strips + 1, 6)), "N"
    problem = model_with({"mesh": (nodes, "m"), "radius": sizes, "thickness": sizes, "loads": loads})
    for part in (SectionPropertiesTube, SpatialBeamSetup, SpatialBeamStates, SpatialBeamFunctionals):
        problem.model.add_subsystem(part.__name__, part(surface=surface), promotes=["*"])
    return problem.setup()


def beam(span: float, tc: float, wall: Array, lift: Array) -> dict[str, Any]:
    """A tube that fills the airfoil's thickness `tc`. Its wall is in mm, and its stress in MPa."""
    problem, share = spar(lift.size), middles(lift.size)
    problem["mesh"] = mesh(span, np.zeros(lift.size + 1), 2)
    problem["radius"] = tc * chord(span, share) / 2
    problem["thickness"] = np.exp(along(np.log(wall), share)) / 1e3
    # Each strip's lift acts a tenth of the chord ahead of the spar, and is shared by its two nodes.
    half, loads = 1e3 * lift / 2, np.zeros((lift.size + 1, 6))
    for nodes in (slice(None, -1), slice(1, None)):
        loads[nodes, 2] += half
        loads[nodes, 4] += half * 0.1 * chord(span, share)
    problem["loads"] = loads
    problem.run_model()
    return {
        "theta": np.degrees(problem["disp"][:-1, 4]),
        "mass": problem["structural_mass"].item(),
        "stress": LOAD_FACTOR * problem["vonmises"][:, 0] / 1e6,
    }


def polar(span: float, tc: float, lift: Array) -> dict[str, float]:
    """The profile drag of a NACA 2412, made thicker or thinner."""
    chords = chord(span, middles(lift.size))
    areas, airfoil = chords * span / 2 / lift.size, aerosandbox.KulfanAirfoil("naca2412")
    camber = (airfoil.upper_weights + airfoil.lower_weights) / 2
    thickness = tc / 0.12 * (airfoil.upper_weights - airfoil.lower_weights) / 2
    shape = {
        "upper_weights": camber + thickness,
        "lower_weights": camber - thickness,
        "leading_edge_weight": airfoil.leading_edge_weight,
        "TE_thickness": 0.0,
    }
    angles = (1e3 * lift / PRESSURE / areas - 0.23) / 0.11
    found = neuralfoil.get_aero_from_kulfan_parameters(
        shape, alpha=angles, Re=5e6 * chords, model_size="large"
    )
    return {"Dp": 2 * PRESSURE * float(areas @ found["CD"]) / 1e3}


def mission(Di: float, Dp: float, mass: float, lift: Array) -> dict[str, float]:
    """`balance` is the lift over the weight in mid-cruise."""
    total = 2 * float(lift.sum())
    fuel = (EMPTY_MASS + mass) * np.expm1(RANGE * CONSUMPTION / SPEED * (Di + Dp + OTHER_DRAG) / total)
    return {"fuel": fuel, "balance": total / ((EMPTY_MASS + mass + fuel / 2) * 9.81e-3)}

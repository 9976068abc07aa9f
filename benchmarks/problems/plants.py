"""Problems with nonlinear constraints on the blocks' outputs."""

import math
from functools import partial

from benchmarks.problems.flowsheet import Flowsheet, Outputs, Row, Unit

FREE = (-math.inf, math.inf)


def _stream(variable: str, output: str) -> Row:
    return Row({variable: 1, output: -1}, "==", 0)


def _sellar() -> Flowsheet:
    """Two disciplines that feed each other."""

    def first(z1: float, z2: float, x: float, y2: float) -> Outputs:
        y1 = z1 * z1 + z2 + x - 0.2 * y2
        return {"cost": x * x + z2 + y1 + math.exp(-y2), "y1": y1}

    def second(z1: float, z2: float, y1: float) -> Outputs:
        return {"y2": math.sqrt(y1) + z1 + z2}

    return Flowsheet(
        "sellar",
        {
            "z1": (5, -10, 10),
            "z2": (2, 0, 10),
            "x": (1, 0, 10),
            "y1": (10, 3.16, math.inf),
            "y2": (10, -math.inf, 24),
        },
        {"first": (first, ["z1", "z2", "x", "y2"]), "second": (second, ["z1", "z2", "y1"])},
        [_stream("y1", "first.y1"), _stream("y2", "second.y2")],
        3.183394,
    )


def _rosen_suzuki() -> Flowsheet:
    """Rosen and Suzuki's problem, as two blocks that draw on three resources."""

    def left(a: float, b: float) -> Outputs:
        uses = {"p": a * a + b * b + a - b, "q": a * a + 2 * b * b - a, "r": 2 * a * a + b * b + 2 * a - b}
        return {"cost": a * a + b * b - 5 * a - 5 * b, **uses}

    def right(c: float, d: float) -> Outputs:
        uses = {"p": c * c + d * d + c - d, "q": c * c + 2 * d * d - d, "r": c * c - d}
        return {"cost": 2 * c * c + d * d - 21 * c + 7 * d, **uses}

    supplies = {"p": 8, "q": 10, "r": 5}
    return Flowsheet(
        "rosen_suzuki",
        dict.fromkeys("abcd", (0, *FREE)),
        {"left": (left, ["a", "b"]), "right": (right, ["c", "d"])},
        [Row({f"left.{name}": 1, f"right.{name}": 1}, "<=", limit) for name, limit in supplies.items()],
        -44.0,
    )


def _gearbox() -> Flowsheet:
    """Golinski's speed reducer, as a gear and two shafts. Each output is a load over its limit."""

    def gear(width: float, module: float, teeth: float) -> Outputs:
        face = width * module * module
        return {
            "cost": 0.7854 * face * (3.3333 * teeth * teeth + 14.9334 * teeth - 43.0934),
            "bending": 27 / (face * teeth),
            "contact": 397.5 / (face * teeth * teeth),
            "narrow": 5 * module / width,
        }

    def shaft(torque: float, strength: float, fit: float, *u: float) -> Outputs:
        width, module, teeth, length, bore = u
        return {
            "cost": -1.508 * width * bore**2 + 7.4777 * bore**3 + 0.7854 * length * bore**2,
            "sag": 1.93 * length**3 / (module * teeth * bore**4),
            "stress": math.sqrt((745 * length / (module * teeth)) ** 2 + torque) / (strength * bore**3),
            "short": (fit * bore + 1.9) / length,
        }

    shared = ["width", "module", "teeth"]
    loads = ["gear.bending", "gear.contact", "gear.narrow"]
    loads += [f"{unit}.{load}" for unit in ("inlet", "outlet") for load in ("sag", "stress", "short")]
    return Flowsheet(
        "gearbox",
        {
            "width": (3.1, 2.6, 3.6),
            "module": (0.75, 0.7, 0.8),
            "teeth": (22, 17, 28),
            "length1": (7.8, 7.3, 8.3),
            "length2": (7.8, 7.3, 8.3),
            "bore1": (3.4, 2.9, 3.9),
            "bore2": (5.25, 5.0, 5.5),
        },
        {
            "gear": (gear, shared),
            "inlet": (partial(shaft, 16.9e6, 110, 1.5), [*shared, "length1", "bore1"]),
            "outlet": (partial(shaft, 157.5e6, 85, 1.1), [*shared, "length2", "bore2"]),
        },
        [Row({load: 1}, "<=", 1) for load in loads],
        2994.471066,
    )


def _recycle() -> Flowsheet:
    """A reactor for A → B, and a column that sends most of the A back."""

    def reactor(volume: float, heat: float, back: float) -> Outputs:
        flow = 10 + back
        left = flow * math.exp(-volume * math.exp(heat) / flow)
        return {"cost": 0.6 * volume + 3 * heat * heat + 0.1 * flow, "a": left, "b": flow - left}

    def column(a: float, b: float, reflux: float) -> Outputs:
        lost = a * math.exp(-reflux)
        return {"cost": 0.08 * reflux * (a + b) + 2 * lost, "back": a - lost, "purity": b / (b + lost)}

    return Flowsheet(
        "recycle",
        {
            "volume": (5, 1, 30),
            "heat": (0.2, 0, 2),
            "back": (2, 0, 30),
            "a": (5, 0.1, 30),
            "b": (5, 1, 30),
            "reflux": (2, 0.5, 8),
        },
        {"reactor": (reactor, ["volume", "heat", "back"]), "column": (column, ["a", "b", "reflux"])},
        [
            _stream("a", "reactor.a"),
            _stream("b", "reactor.b"),
            _stream("back", "column.back"),
            Row({"column.purity": 1}, ">=", 0.98),
        ],
        11.287892052,
    )


def _cascade() -> Flowsheet:
    """Six stirred tanks in series, with a limit on what leaves the last unconverted."""

    def tank(i: int, feed: float, time: float, heat: float) -> Outputs:
        rate = time * math.exp(heat)
        left = 2 * feed / (1 + math.sqrt(1 + 4 * rate * feed))
        return {"cost": (1 + 0.1 * i) * time * time + 0.3 * math.exp(2 * heat), "left": left}

    variables: dict[str, tuple[float, float, float]] = {}
    units: dict[str, Unit] = {}
    for i in range(6):
        variables |= {f"time{i}": (1, 0.1, 5), f"heat{i}": (0.5, 0, 2)}
        if i == 0:
            units["tank0"] = partial(tank, 0, 2.0), ["time0", "heat0"]
        else:
            variables[f"feed{i}"] = 1, 0.01, 2
            units[f"tank{i}"] = partial(tank, i), [f"feed{i}", f"time{i}", f"heat{i}"]
    streams = [_stream(f"feed{i}", f"tank{i - 1}.left") for i in range(1, 6)]
    return Flowsheet("cascade", variables, units, [*streams, Row({"tank5.left": 1}, "<=", 0.1)], 18.299068749)


def _cantilever() -> Flowsheet:
    """A beam of ten segments, each with a stress limit, that may bend only so far at its tip."""

    def segment(arm: int, width: float, height: float) -> Outputs:
        return {
            "cost": width * height,
            "stress": 1.5 * arm / (width * height**2),
            "sag": (arm**3 - (arm - 1) ** 3) / (250 * width * height**3),
        }

    variables: dict[str, tuple[float, float, float]] = {}
    units: dict[str, Unit] = {}
    rows = [Row({f"segment{arm}.sag": 1 for arm in range(1, 11)}, "<=", 0.1)]
    for arm in range(1, 11):
        width, height = f"width{arm}", f"height{arm}"
        variables |= {width: (1.5, 0.5, 3), height: (3, 1, 6)}
        units[f"segment{arm}"] = partial(segment, arm), [width, height]
        rows += [Row({f"segment{arm}.stress": 1}, "<=", 1), Row({height: 1, width: -4}, "<=", 0)]
    return Flowsheet("cantilever", variables, units, rows, 25.787391093)


def _steam() -> Flowsheet:
    """Twelve columns on one steam supply, each with a purity limit."""

    def column(i: int, feed: float, reflux: float, pressure: float) -> Outputs:
        sales = (6 + i % 4) * math.log(1 + feed)
        return {
            "cost": 0.3 * reflux + (pressure - 1.5) ** 2 + 0.1 * feed * feed - sales,
            "steam": feed * (1 + reflux) / math.sqrt(pressure) / 4,
            "purity": 1 - 0.3 * math.exp(-(1 + 0.05 * i) * reflux / pressure + 0.1 * feed),
        }

    variables: dict[str, tuple[float, float, float]] = {}
    units: dict[str, Unit] = {}
    rows = [Row({f"column{i}.steam": 1 for i in range(12)}, "<=", 24)]
    for i in range(12):
        own = {f"feed{i}": (3.0, 0.5, 8.0), f"reflux{i}": (2.0, 0.5, 8.0), f"pressure{i}": (2.0, 0.8, 3.0)}
        variables |= own
        units[f"column{i}"] = partial(column, i), list(own)
        rows.append(Row({f"column{i}.purity": 1}, ">=", 0.97))
    return Flowsheet("steam", variables, units, rows, -98.529461490)


FLOWSHEETS = (_sellar(), _rosen_suzuki(), _gearbox(), _recycle(), _cascade(), _cantilever(), _steam())

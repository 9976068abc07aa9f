"""One corner of a car driving over a kerb, as an FMU. Build it with `pythonfmu build -f quarter_car.py`."""

from typing import Any

from pythonfmu import DefaultExperiment, Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

WHEEL_MASS = 40.0  # kg
TYRE_STIFFNESS = 200e3  # N/m
KERB = 0.05  # m
GRIP_WEIGHT = 3e4  # what tyre deflection costs, against the body's acceleration
LONGEST_STEP = 0.004  # s


class QuarterCar(Fmi2Slave):  # type: ignore[misc]
    description = "A body on a spring and a damper, above a wheel on its tyre"
    default_experiment = DefaultExperiment(start_time=0.0, stop_time=4.0, step_size=0.5)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.mass = 400.0  # kg
        self.spring = 20.0  # kN/m
        self.damper = 1.5  # kN s/m
        self.discomfort = 0.0
        # Height above rest and speed, of the body and of the wheel; then the discomfort.
        self.state = [-KERB, 0.0, -KERB, 0.0, 0.0]
        for name in ("mass", "spring", "damper"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
            )
        self.register_variable(Real("discomfort", causality=Fmi2Causality.output))

    def rates(self, ahead: float, slopes: list[float]) -> list[float]:
        body, body_speed, wheel, wheel_speed, _ = (
            x + ahead * v for x, v in zip(self.state, slopes, strict=True)
        )
        force = 1e3 * (self.spring * (wheel - body) + self.damper * (wheel_speed - body_speed))
        jolt = force / self.mass
        wheel_jolt = (-force - TYRE_STIFFNESS * wheel) / WHEEL_MASS
        return [body_speed, jolt, wheel_speed, wheel_jolt, jolt**2 + GRIP_WEIGHT * wheel**2]

    def do_step(self, current_time: float, step_size: float) -> bool:
        count = max(1, round(step_size / LONGEST_STEP))
        step = step_size / count
        for _ in range(count):
            first = self.rates(0.0, self.state)
            second = self.rates(step / 2, first)
            third = self.rates(step / 2, second)
            fourth = self.rates(step, third)
            stages = zip(self.state, first, second, third, fourth, strict=True)
            self.state = [x + step * (a + 2 * b + 2 * c + d) / 6 for x, a, b, c, d in stages]
        self.discomfort = self.state[-1]
        return True

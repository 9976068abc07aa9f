"""The responses block: objectives, or calibration terms and their data, and nonlinear constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from asyncdfo._cli.importing.dakota.experiments import Experiment, Group, read_experiments
from asyncdfo._cli.importing.dakota.syntax import Node
from asyncdfo._cli.importing.dakota.variables import Declared, descriptors
from asyncdfo._cli.importing.source import MAX_COUNT
from asyncdfo._cli.importing.study import BLOCK, Entry, Observed, Study, limited, weighted_sum


class Responses:
    def __init__(self, block: Node, *, scaling: bool) -> None:
        objectives, terms = block["objective_functions"], block["calibration_terms"]
        self.primary = primary = objectives or terms
        if not primary or (objectives and terms) or not primary.count():
            raise block.error("needs either objective_functions or calibration_terms, and one at least.")
        self.is_fit, count = primary is terms, primary.count()
        lengths = _field_lengths(primary, "calibration_terms" if self.is_fit else "objectives")

        unequal, equal = (block[f"nonlinear_{kind}_constraints"] for kind in ("inequality", "equality"))
        lower = unequal["lower_bounds"].bounds(unequal.count(), -math.inf)
        upper = unequal["upper_bounds"].bounds(unequal.count(), 0.0)
        targets = equal["targets"].numbers(equal.count(), 0.0)
        self._limits = list(zip(lower + targets, upper + targets, strict=True))

        stems = {
            "least_sq_term" if self.is_fit else "obj_fn": count,
            "nln_ineq_con": len(lower),
            "nln_eq_con": len(targets),
        }
        defaults = [f"{stem}_{number + 1}" for stem, size in stems.items() for number in range(size)]
        defaults[0] = "obj_fn" if count == 1 and not self.is_fit else defaults[0]
        names = descriptors(block["descriptors"], defaults)
        self._groups = [Group(name, 1) for name in names[: count - len(lengths)]]
        self._groups += [
            Group(*pair, True) for pair in zip(names[len(self._groups) :], lengths, strict=False)
        ]
        self.terms = [
            f"{group.descriptor}_{number + 1}" if group.is_field else group.descriptor
            for group in self._groups
            for number in range(group.size)
        ]
        self.labels = self.terms + names[count:]
        if len(set(self.labels)) < len(self.labels):
            raise block["descriptors"].error("has a name twice. Rename one.")
        self._factors = self._read_factors(scaling)

    def _read_factors(self, scaling: bool) -> list[float]:
        """What multiplies each objective in the sum that is minimized, or each squared residual."""
        primary, count = self.primary, len(self.terms)
        weights = self._each(primary["weights"], 1.0 if self.is_fit else 1 / count, spread=False)
        if min(weights) < 0 or not 0 < max(weights) < math.inf:
            raise primary["weights"].error("must be finite, 0 or more, and not all 0.")
        senses = [each.lower() for each in primary["sense"].texts(len(self._groups), "min", spread=True)]
        if not all(each.startswith(("min", "max")) for each in senses):
            raise primary["sense"].error("takes 'min' or 'max'.")
        signs = [
            -1 if sense.startswith("max") else 1
            for sense, g in zip(senses, self._groups, strict=True)
            for _ in range(g.size)
        ]
        is_scaled = scaling and set(primary.peek("primary_scale_types").texts()) != {"none"}
        scales = self._each(primary.peek("primary_scales"), 1.0, spread=True) if is_scaled else [1.0] * count
        # Scaling one objective does not move its optimum. Among several it acts as a weight.
        if count == 1 and not self.is_fit:
            primary["weights"].is_read = False
            primary.peek("primary_scales").is_read = scales[0] < 0
            return [signs[0] * math.copysign(1.0, scales[0])]
        if is_scaled:
            types, stated = primary["primary_scale_types"], primary["primary_scales"]
            if set(types.texts()) - {"value"} or not all(0 < s * s < math.inf for s in scales):
                raise (types or stated).error(
                    "can be carried over only as 'value' for all, with finite scales other than 0."
                )
        return [
            s * w / scale ** (1 + self.is_fit) for s, w, scale in zip(signs, weights, scales, strict=True)
        ]

    def _each(self, node: Node, default: float, *, spread: bool) -> list[float]:
        """One number for each term. The input may have one for each field instead."""
        if len(node.values) == len(self.terms):
            return node.numbers()
        numbers = node.numbers(len(self._groups), default, spread=spread)
        return [
            number for number, group in zip(numbers, self._groups, strict=True) for _ in range(group.size)
        ]

    def state(
        self, study: Study, names: Mapping[str, str], states: Sequence[Declared], constants: dict[str, Any]
    ) -> None:
        """State them under `names`. The constants that experiments set are taken out."""
        outputs = [names.get(label, label) for label in self.labels]
        terms, line = outputs[: len(self.terms)], self.primary.line
        limits = [
            limited(name, *pair) for name, pair in zip(outputs[len(terms) :], self._limits, strict=True)
        ]
        study.set("outputs", terms + limits, line, "in the order of the results file")
        if data := self.primary["calibration_data_file"] or self.primary["calibration_data"]:
            study.set("cost", False, line, "the cost is the misfit to the measurements")
            self._state_experiments(study, data, terms, states, constants)
        elif self.is_fit:
            study.set("calibration_terms", len(terms), line, "the cost is the sum of their squares")
            if set(self._factors) != {1}:
                study.set("weights", self._factors, line)
        elif len(terms) > 1:
            study.set("cost", False, line, "see [objective]")
            sign = -1 if max(self._factors) <= 0 else 1
            formula = weighted_sum(
                (sign * f, f"{BLOCK}.{name}") for f, name in zip(self._factors, terms, strict=True)
            )
            study.objective["maximize" if sign < 0 else "minimize"] = Entry(formula, line)
        elif self._factors[0] < 0:
            study.options["maximize"] = Entry(True, line)

    def _state_experiments(
        self,
        study: Study,
        data: Node,
        terms: list[str],
        states: Sequence[Declared],
        constants: dict[str, Any],
    ) -> None:
        experiments = read_experiments(data, self._groups)
        if not experiments:
            raise data["num_experiments"].error("must be 1 or more.")
        has_variances = set(data["experiment_variance_type"].texts()) - {"none"}
        set_by_cases = [each.descriptor for each in states] if experiments[0].configuration else []
        if len(set_by_cases) != len(experiments[0].configuration) or set(set_by_cases) - constants.keys():
            raise data["num_config_variables"].error(
                "must count all the state variables, and those must not be active."
            )
        for number, experiment in enumerate(experiments, 1):
            label = f"experiment_{number}"
            place = ("cases", label, "observed", "measured") if set_by_cases else ("observed", label)
            for name, word in zip(set_by_cases, experiment.configuration, strict=True):
                study.block["cases", label, name] = Entry(_like(constants[name], word, data), data.line)
            observed = self._observed(terms, experiment, absolute=bool(has_variances))
            study.observe(place, label, observed, data.line, total=len(terms) * len(experiments))
        for name in set_by_cases:
            del constants[name]

    def _observed(self, terms: list[str], experiment: Experiment, *, absolute: bool) -> Observed:
        """Stated variances make the standard errors absolute, unless a weight of 0 stands in the way."""
        pairs = list(zip(self._factors, experiment.variances, strict=True))
        if absolute and all(self._factors):
            return Observed(terms, experiment.values, "sigma", [math.sqrt(v / factor) for factor, v in pairs])
        return Observed(terms, experiment.values, "weight", [math.sqrt(factor / v) for factor, v in pairs])


def _field_lengths(primary: Node, noun: str) -> list[int]:
    lengths = primary["lengths"].counts(primary[f"field_{noun}"].count())
    scalars = primary.count() - len(lengths)
    if (
        0 in lengths
        or sum(lengths) > MAX_COUNT
        or not 0 <= scalars == primary[f"scalar_{noun}"].count(max(scalars, 0))
    ):
        raise primary.error("must count its scalars and its fields, and each field needs its length.")
    return lengths


def _like(example: Any, word: str, data: Node) -> Any:
    """A value of a state variable."""
    if isinstance(example, str):
        return word
    number = data.source.number(data.line, word, f"a configuration in {data.name}")
    return int(number) if isinstance(example, int) and number.is_integer() else number

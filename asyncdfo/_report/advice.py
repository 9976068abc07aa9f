"""What keeps the answer from being better, in sentences."""

from asyncdfo._report.tables import has_prices
from asyncdfo._report.words import entries, number
from asyncdfo.result import Result, Status

_MOST = 6


def limits(result: Result) -> list[str]:
    found = [*_violations(result), *(_prices(result) if has_prices(result) else ()), *_bounds(result)]
    if not found and result.success:
        found.append("No bound and no constraint holds this point back.")
    if result.noise and result.status is Status.NOISE_FLOOR:
        block = max(result.noise, key=result.noise.__getitem__)
        found.append(
            f"Noise or rounding hides smaller gains. It is largest in “{block}”, "
            f"at about {number(result.noise[block], 2)}."
        )
    if not result.success:
        found.append("The run did not converge, so a better point may exist and any prices are rough.")
    return found


def _violations(result: Result) -> list[str]:
    broken = sorted(((abs(by), label) for label, by in entries(result.violations) if by), reverse=True)
    said = [f"“{label}” does not hold: it is off by {number(by, 3)}." for by, label in broken[:_MOST]]
    return said + _more(len(broken), "Other constraints that do not hold")


def _prices(result: Result) -> list[str]:
    binding = [(label, price) for label, price in entries(result.prices) if abs(price) > 0]
    said = [
        f"Raising the right-hand side of “{label}” would "
        f"{'raise' if price > 0 else 'lower'} the objective by about {number(abs(price), 4)} a unit."
        for label, price in sorted(binding, key=lambda entry: -abs(entry[1]))[:_MOST]
    ]
    return said + _more(len(binding), "Other constraints with a price")


def _bounds(result: Result) -> list[str]:
    active, values = list(result.active_bounds), dict(entries(result.variables))
    said = [
        f"“{label}” is at its {result.active_bounds[label]} bound of {number(values[label])}."
        for label in active[:_MOST]
    ]
    return said + _more(len(active), "Other variables on a bound")


def _more(total: int, what: str) -> list[str]:
    return [f"{what}: {total - _MOST:,}."] if total > _MOST else []

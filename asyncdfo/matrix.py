"""A problem stated by matrices: min Σ f_i(x_i) + g(x̄) subject to Σ A_i x_i + B x̄ = b."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from asyncdfo._base import checks
from asyncdfo._base.types import Array
from asyncdfo._statement.blocks import check_count
from asyncdfo._statement.indexed import array_block, for_each, placed, read_matrix
from asyncdfo._statement.language.syntax import Name, Product, Relation, Sum
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block, Problem, Variable
from asyncdfo.result import Result
from asyncdfo.simulator import Simulator


class MatrixProblem(Problem):
    """Minimize Σ f[i](x_i) + g(x̄) subject to Σ A[i] @ x_i + B @ x̄ = b. The matrices are dense or sparse.

    `g` is a regularizer, a black box, or a list of those. A start may be a Variable, to give bounds or a
    scale; by default it is zero. The result has `xs`, `xbar` and `multipliers`.
    """

    def __init__(
        self,
        f: Sequence[Block | Simulator | Callable[..., Any]],
        A: Sequence[Any],
        B: Any = None,
        b: ArrayLike = 0.0,
        g: Any = None,
        *,
        x0: Sequence[ArrayLike | Variable] | None = None,
        xbar0: ArrayLike | Variable | None = None,
        smooth: bool | Sequence[bool] = True,
    ) -> None:
        functions = checks.sequence(f, "f", "a list of functions, one for each block")
        check_count(count := len(functions))
        stated = _one_a_block(A, count, "A")
        starts = [None] * count if x0 is None else _one_a_block(x0, count, "x0")
        parts = [(f"x{i}", f"A[{i}]", stated[i], f"x0[{i}]", starts[i]) for i in range(count)]
        if B is not None:
            parts.append(("xbar", "B", B, "xbar0", xbar0))
        elif g is not None or xbar0 is not None:
            raise ProblemError("g and xbar0 refer to x̄, which exists only if there is a matrix B. Give B.")

        variables: dict[str, Variable] = {}
        products: list[Product] = []
        sizes: dict[str, int] = {}
        for name, matrix_name, given, start_name, start in parts:
            matrix = read_matrix(given, matrix_name)
            if products and matrix.shape[0] != products[0].matrix.shape[0]:
                raise ProblemError(
                    f"{matrix_name} has {matrix.shape[0]} rows, but A[0] has {products[0].matrix.shape[0]}. "
                    "Every matrix needs a row for each entry of b."
                )
            sizes[name] = matrix.shape[1]
            variables[name] = _variable(
                start, sizes[name], f"{start_name}, for the columns of {matrix_name},"
            )
            products.append(Product(matrix, Name(name)))
        side = checks.spread(b, products[0].matrix.shape[0], "b")
        constraints: dict[str, Any] = {"coupling": Relation(side, Sum(tuple(products)), side)}

        blocks = {
            f"f{i}": array_block(f"f{i}", functions[i], f"x{i}", np.arange(sizes[f"x{i}"]), flag, None)
            for i, flag in enumerate(for_each(smooth, count, "smooth"))
        }
        known = []
        for term in placed(g, sizes.get("xbar", 0)):
            if isinstance(term, Block | Simulator) or (callable(term) and not isinstance(term, type)):
                name = f"g{len(blocks) - count or ''}"
                blocks[name] = array_block(
                    name, term, "xbar", np.arange(sizes["xbar"]), smooth is not False, None
                )
            else:
                known.append(term)
        super().__init__(variables, blocks, constraints, regularizers={"xbar": known} if known else {})

    def _in_its_terms(self, result: Result) -> "MatrixResult":
        return MatrixResult.of(result)


def _one_a_block(value: Any, count: int, what: str) -> list[Any]:
    values = checks.sequence(value, what, "a list with an entry for each function")
    if len(values) != count:
        raise ProblemError(
            f"{what} has {len(values)} entries, but f has {count}. Give one for each function."
        )
    return values


def _variable(start: Any, size: int, what: str) -> Variable:
    variable = start if isinstance(start, Variable) else Variable(0.0 if start is None else start)
    return replace(variable, start=checks.spread(variable.start, size, what))


class MatrixResult(Result):
    """The result of a MatrixProblem, in its terms."""

    @classmethod
    def of(cls, result: Result) -> Self:
        return cls(**{field.name: getattr(result, field.name) for field in fields(result) if field.init})

    @property
    def xs(self) -> list[Array]:
        """Each x_i."""
        return [np.asarray(value) for name, value in self.variables.items() if name != "xbar"]

    @property
    def xbar(self) -> Array:
        return np.asarray(self.variables.get("xbar", np.zeros(0)))

    @property
    def multipliers(self) -> Array:
        """The y with ∇f_i + A_iᵀy = 0 at the solution."""
        return np.asarray(0.0 - self.prices["coupling"])

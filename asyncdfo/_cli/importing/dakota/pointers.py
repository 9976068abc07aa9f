"""The blocks that make up the problem, found by following the pointers from the top method."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from asyncdfo._cli.importing.dakota.keywords import DERIVATIVES, LOCAL_OPTIMIZERS, OPTIMIZERS
from asyncdfo._cli.importing.dakota.syntax import SHORTEST, Node
from asyncdfo._cli.importing.source import Source

_OF_DERIVATIVES = DERIVATIVES.replace("|", " ").split()
_TO_METHODS = ("method_pointer", "method_pointer_list", "global_method_pointer", "local_method_pointer")
_METHOD_NAMES = ("method_name", "method_name_list", "global_method_name", "local_method_name")
_TO_MODELS = ("model_pointer", "model_pointer_list", "global_model_pointer", "local_model_pointer")


class Method(NamedTuple):
    name: str
    """In full, if it is an optimizer."""
    keyword: Node
    """The one that gives the name."""
    block: Node
    callers: Sequence[Node]
    """The blocks of the methods that run this one."""


class Chosen(NamedTuple):
    methods: list[Method]
    """The top method, then those that it runs."""
    variables: Node
    interface: Node
    responses: Node

    def global_search(self) -> tuple[str, Node] | None:
        """The name and the keyword of the first setting that looks beyond the nearest optimum."""
        # Whatever these run stays within a trust region.
        confining = [each.block for each in self.methods if each.name == "surrogate_based_local"]
        for name, keyword, block, callers in self.methods:
            if any(caller in confining for caller in callers):
                continue
            if name not in ("hybrid", *LOCAL_OPTIMIZERS.split()):
                return name, keyword
            if any((shaking := block.peek("variable_neighborhood_search")).numbers()):
                return shaking.name, shaking
        return None


def _method(block: Node, callers: Sequence[Node]) -> Method:
    for keyword in block.children:
        names = [name for name in OPTIMIZERS.split() if name.startswith(keyword.name)]
        if names and len(keyword.name) >= SHORTEST:
            if names[1:]:
                raise keyword.error(f"may stand for {' or '.join(names[:4])}. Spell it out.")
            return Method(names[0], keyword, block, callers)
    words = (each for each in block.children if each.name not in ("id_method", "output") and not each.values)
    keyword = next(words, block)
    return Method(keyword.name, keyword, block, callers)


def choose(source: Source, blocks: Sequence[Node]) -> Chosen:
    pointers = _Pointers(source, blocks)
    method = pointers.top_method()
    methods = list(pointers.methods(method))
    if methods[0].name not in OPTIMIZERS.split():
        raise methods[0].keyword.error(
            "is not an optimizer. Only an optimization can be imported, so name one, such as rol."
        )
    problem, *others = pointers.problems(method, ())
    if any(list(map(_gist, other)) != list(map(_gist, problem)) for other in others):
        raise method.error("leads to different variables, interfaces or responses. Keep one problem.")
    for block in (method, *problem):
        block.is_read = True
    return Chosen(methods, *problem)


def _gist(node: Node) -> dict[str, object]:
    """What it says of the problem. The stages of a hybrid method often differ only in their derivatives."""
    return {
        each.name: (each.values, _gist(each))
        for each in node.children
        if not each.name.startswith("id_") and each.name not in _OF_DERIVATIVES
    }


class _Pointers:
    def __init__(self, source: Source, blocks: Sequence[Node]) -> None:
        self._source, self._blocks = source, blocks

    def _all(self, kind: str) -> list[Node]:
        blocks = [block for block in self._blocks if block.name == kind]
        if not blocks and kind not in ("model", "environment"):
            raise self._source.error(None, f"there is no {kind} block. Add one.")
        return blocks

    def _follow(self, kind: str, pointer: Node) -> list[Node]:
        """Without a pointer Dakota takes the last block that has no name, or else the last of all."""
        blocks = self._all(kind) or [Node(self._source, kind)]
        named = {block[f"id_{kind}"].text(): block for block in blocks}
        for name in pointer.texts():
            if name and name not in named:
                raise pointer.error(f"names {name!r}, but no {kind} block has that id_{kind}.")
        return [named.get(name, blocks[-1]) for name in pointer.texts() or [""]]

    def top_method(self) -> Node:
        for environment in self._all("environment"):
            if pointer := environment["top_method_pointer"]:
                return self._follow("method", pointer)[0]
        pointers = [
            each for block in self._blocks for each in block.children if "method_pointer" in each.name
        ]
        inner = {name for pointer in pointers for name in pointer.texts()}
        methods = self._all("method")
        tops = [method for method in methods if method["id_method"].text() not in inner]
        if len(tops) != 1:
            raise methods[-1].error("is one of several. Name the top one with top_method_pointer.")
        return tops[0]

    def methods(self, block: Node, way: Sequence[Node] = ()) -> Iterator[Method]:
        """A method, and after it those that it runs, whether it points to them or names them."""
        if block in way:
            raise block.error("points to itself, by way of other blocks.")
        yield _method(block, way)
        for key in _METHOD_NAMES:
            for name in block.peek(key).texts():
                yield Method(name.lower(), block.peek(key), Node(self._source, "method"), (*way, block))
        for pointer in filter(None, map(block.peek, _TO_METHODS)):
            for inner in self._follow("method", pointer):
                yield from self.methods(inner, (*way, block))

    def problems(self, block: Node, way: Sequence[Node]) -> Iterator[tuple[Node, Node, Node]]:
        """The variables, interface and responses that a method or a model ends at."""
        if block in way:
            raise block.error("points to itself, by way of other blocks.")
        way = (*way, block)
        if block.name == "method":
            onward = [("model", block[key]) for key in _TO_MODELS if block[key]]
            onward = onward or [("method", block[key]) for key in _TO_METHODS if block[key]]
            for kind, pointer in onward or [("model", block["model_pointer"])]:
                for each in self._follow(kind, pointer):
                    yield from self.problems(each, way)
            return
        block.is_read = True
        variables, responses = (self._follow(k, block[f"{k}_pointer"])[0] for k in ("variables", "responses"))
        block["single"].is_read = True
        if not block.peek("surrogate"):
            yield variables, self._follow("interface", block["interface_pointer"])[0], responses
            return
        # A surrogate is a means of Dakota's. The problem is that of the model which it stands for.
        if pointer := block["truth_model_pointer"] or block["ordered_model_fidelities"]:
            truth = self._follow("model", pointer)[-1]
        elif block["dace_method_pointer"]:
            truth = self._follow("method", block["dace_method_pointer"])[0]
        else:
            raise block.peek("surrogate").error("does not point to a simulation. Add a truth_model_pointer.")
        for inner, interface, _ in self.problems(truth, way):
            if _gist(inner) != _gist(variables):
                raise block.peek("surrogate").error(
                    "has other variables than its simulation. Give both the same."
                )
            yield variables, interface, responses

"""The blocks and their links as inline SVG: sources on the left, and the links that close loops below."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from html import escape

from asyncdfo._report.words import count, duration, shorten
from asyncdfo.result import Result

MOST_BLOCKS = 60
_BOX_WIDTH, _BOX_HEIGHT, _COLUMN, _ROW, _MARGIN = 150, 46, 270, 78, 12
_LANE = 22
"""The distance between the links that run around the boxes."""
_INK, _ALARM = "#59636e", "#cf222e"
Edge = tuple[str, str]


def diagram(result: Result, seconds: Mapping[str, float]) -> str:
    """`seconds` has each block's time in calls."""
    edges: dict[Edge, list[str]] = defaultdict(list)
    for label, link in result.links.items():
        for source in link.sources:
            edges[source, link.block].append(label)
    names = [name for name in result.calls if any(name in edge for edge in edges)]
    if len(names) > MOST_BLOCKS:
        return f'<p class="faint">{len(names):,} linked blocks are too many to draw.</p>'
    columns = _columns(names, list(edges))
    around = [edge for edge in edges if columns[edge[1]] != columns[edge[0]] + 1]
    above = [edge for edge in around if columns[edge[1]] > columns[edge[0]]]
    below = [edge for edge in around if edge not in above]
    top, heights = _MARGIN + _LANE * len(above), defaultdict[int, int](int)
    corners = {}
    for name in names:
        corners[name] = 3 * _MARGIN + _COLUMN * columns[name], top + _ROW * heights[columns[name]]
        heights[columns[name]] += 1
    bottom = top + _ROW * (max(heights.values(), default=1) - 1) + _BOX_HEIGHT
    lanes = {edge: top - _LANE * (place + 0.6) for place, edge in enumerate(above)}
    lanes |= {edge: bottom + _LANE * (place + 1) for place, edge in enumerate(below)}
    parts = [_box(name, *corners[name], result, seconds.get(name, 0.0)) for name in names]
    # At each box, the arrows lie in the order of the heights that they lead to, so that few cross.
    ordered = sorted(edges, key=lambda edge: lanes.get(edge, (corners[edge[0]][1] + corners[edge[1]][1]) / 2))
    for edge, labels in edges.items():
        parts += _arrow(edge, corners, ordered, lanes.get(edge), result, labels)
    width = 6 * _MARGIN + _COLUMN * max(heights, default=0) + _BOX_WIDTH
    height = bottom + _LANE * len(below) + _MARGIN
    size = f"max-width:{width}px;min-width:{0.7 * width:.0f}px"
    return (
        f'<figure><svg viewBox="0 0 {width} {height}" style="{size}" '
        f'role="img" aria-label="The blocks and their links">{"".join(parts)}</svg></figure>'
    )


def _columns(names: Sequence[str], edges: Sequence[Edge]) -> dict[str, int]:
    """Each block goes to the right of its sources. In a loop, the one stated first goes first."""
    columns: dict[str, int] = {}
    sources = {name: {source for source, taker in edges if taker == name != source} for name in names}

    def upstream(name: str) -> set[str]:
        found, due = set[str](), set(sources[name])
        while due := due - found - columns.keys():
            found |= due
            due = set[str]().union(*(sources[each] for each in due))
        return found

    while waiting := [name for name in names if name not in columns]:
        name = next(each for each in waiting if all(each in upstream(other) for other in upstream(each)))
        columns[name] = 1 + max((columns[each] for each in sources[name] if each in columns), default=-1)
    return columns


def _box(name: str, x: float, y: float, result: Result, seconds: float) -> str:
    effort, middle = f"{count(result.calls[name], 'call')}, {duration(seconds)}", x + _BOX_WIDTH / 2
    return (
        f'<g><title>{escape(shorten(name, 200))}</title><rect x="{x}" y="{y}" width="{_BOX_WIDTH}" '
        f'height="{_BOX_HEIGHT}" rx="6" fill="#f6f8fa" stroke="{_INK}"/>'
        f'<text x="{middle}" y="{y + 19}" text-anchor="middle" style="fill:#24292f;font-weight:600">'
        f"{escape(shorten(name, 19))}</text>"
        f'<text x="{middle}" y="{y + 36}" text-anchor="middle">{effort}</text></g>'
    )


def _arrow(
    edge: Edge,
    corners: Mapping[str, tuple[int, int]],
    edges: Sequence[Edge],
    lane: float | None,
    result: Result,
    labels: Sequence[str],
) -> Iterator[str]:
    ends = []
    for side, name in enumerate(edge):
        others = [each for each in edges if each[side] == name]
        share = (others.index(edge) + 1) / (len(others) + 1)
        ends.append(
            (corners[name][0] + _BOX_WIDTH * (1 - side), corners[name][1] + _BOX_HEIGHT * share, share)
        )
    (x0, y0, leaving), (x1, y1, entering) = ends
    links = [result.links[label] for label in labels]
    colour = _INK if all(link.agrees for link in links) else _ALARM
    if lane is None:
        path, level = f"M{x0} {y0:.0f}C{x0 + 60} {y0:.0f} {x1 - 60} {y1:.0f} {x1 - 7} {y1:.0f}", (y0 + y1) / 2
    else:
        out, back = x0 + 6 + 20 * leaving, x1 - 10 - 20 * entering
        path, level = f"M{x0} {y0:.0f}H{out:.0f}V{lane:.0f}H{back:.0f}V{y1:.0f}H{x1 - 7}", lane
    yield f'<path d="{path}" stroke="{colour}" stroke-width="1.3"/>'
    yield f'<path d="M{x1} {y1:.0f}l-8 -4v8z" style="fill:{colour}"/>'
    words = escape(shorten(", ".join(link.name for link in links), 14 if lane is None else 40))
    halo = "paint-order:stroke;stroke:#fff;stroke-width:4"
    yield f'<text x="{(x0 + x1) / 2}" y="{level - 4:.0f}" text-anchor="middle" style="{halo}">{words}</text>'

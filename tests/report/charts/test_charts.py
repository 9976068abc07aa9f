import math
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from asyncdfo import plot
from asyncdfo._report.charts import iterates, svg
from asyncdfo._report.charts.chart import BLUE, RED, Chart, dotted, line
from asyncdfo._report.charts.timing import Timing

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def spans(bars):
    return list(zip(bars.rows, bars.starts, bars.ends, strict=True))


def test_a_block_waits_from_its_last_call_until_the_slowest_is_done(script):
    run = script(["fast", "slow"])
    run.round()
    run.call("fast", 0, 1)
    run.call("fast", 1, 2, error="crashed")
    run.call("slow", 0, 5)
    run.round()
    run.round()
    run.call("slow", 6, 10)
    timing = Timing(run.history)
    [chart] = timing.panel().charts
    waiting, calling, deciding = chart.bars
    assert spans(deciding) == [(0, 0, 5), (0, 6, 10)]
    assert chart.rows == ["slow", "fast"]
    assert spans(waiting) == [(1, 2, 5), (1, 6, 10)]
    assert spans(calling) == [(0, 0, 5), (0, 6, 10), (1, 0, 1), (1, 1, 2)]
    assert (chart.series[0].x.tolist(), chart.series[0].y.tolist()) == ([2], [1])
    assert [row[-2:] for row in timing.table().rows] == [["0 ms", "2 of 2"], ["7 s", "0 of 2"]]


def test_a_jobs_wait_in_the_queue_is_no_time_in_a_call(script):
    run = script(["queued", "adopted"])
    run.call("queued", 0, 10, ran=2)
    run.call("adopted", 0, 1, ran=6)
    timing = Timing(run.history)
    _, queue, calling, _ = timing.panel().charts[0].bars
    assert (spans(queue), spans(calling)) == ([(0, 0, 8)], [(0, 8, 10), (1, 0, 1)])
    assert [row[1:4] for row in timing.table().rows] == [["2 s", "2 s", "8 s"], ["6 s", "6 s", "0 ms"]]


def test_a_crowded_timeline_keeps_each_blocks_share_of_the_time(script):
    run = script()
    for start in np.arange(2000) / 20:
        run.round()
        run.call("a", start, start + 0.01)
        run.call("b", start, start + 0.04)
    waiting, calling, deciding = Timing(run.history).panel().charts[0].bars
    assert len(deciding.rows) <= 600 and (deciding.ends - deciding.starts).sum() == pytest.approx(80)
    assert len(calling.rows) <= 600
    assert np.bincount(calling.rows.astype(int), calling.ends - calling.starts) == pytest.approx([80, 20])
    assert (waiting.ends - waiting.starts).sum() == pytest.approx(60)


def test_among_many_blocks_the_slowest_is_shown(script):
    run = script([f"unit {n}" for n in range(300)])
    for name in run.history.blocks:
        run.call(name, 0, 9 if name == "unit 250" else 3)
    rows, load = Timing(run.history).panel().charts
    assert len(rows.rows) == 20
    assert rows.rows[0] == "unit 250"
    assert load.series[0].y[[0, -1]] == pytest.approx([300, 1])


def test_outer_iterations_go_from_blue_to_red(script):
    run = script()
    for step in range(6):
        run.iterate([step], 10.0 - step, outer=step // 2, residual=10.0**-step)
    for chart in iterates.convergence(run.result()).charts:
        _, first, middle, last = (series for series in chart.series if series.style == "line")
        assert (first.colour, last.colour) == (BLUE, RED)
        assert middle.x.tolist() == [2, 3]


def test_a_long_line_is_thinned_but_keeps_its_ends_and_peaks():
    y = np.zeros(100_000)
    y[[777, 54321]] = 5, -5
    thin = line(np.arange(len(y)), y, BLUE)
    assert len(thin.x) < 1000
    assert {0, 777, 54321, 99_999} <= set(thin.x)


@settings(max_examples=150)
@given(st.lists(st.floats(), max_size=5), st.booleans())
def test_any_numbers_are_drawn_inside_the_frame(values, log):
    series = dotted(line(np.arange(len(values)), np.array(values), BLUE, log=log))
    drawing = ElementTree.XML(svg.draw(Chart(title="t", x_label="x", series=series, log=log), 344))
    for path in drawing.iterfind("path[@class='dots']"):
        for dot in path.get("d").split("M")[1:]:
            x, y = map(float, dot.removesuffix("h0").split())
            assert 0 <= x <= 344 and 0 <= y <= 190


@pytest.mark.parametrize("values", [(0, 10), (555.07081, 555.07089), (-3e9, 1e9), (1e-9, 4e-9)])
def test_a_tick_says_the_value_at_its_height(values):
    dots = dotted(line(np.arange(2), np.array(values), BLUE))
    drawing = ElementTree.XML(svg.draw(Chart(title="t", x_label="x", series=dots), 528))
    ends = drawing.find("path[@class='line']").get("d")[1:].split("L")
    first, last = (float(end.split()[1]) for end in ends)
    ticks = drawing.findall("text[@text-anchor='end']")
    assert len(ticks) >= 2
    for tick in ticks:
        share = (float(tick.text.replace(",", "")) - values[0]) / (values[1] - values[0])
        assert float(tick.get("y")) - 4 == pytest.approx(first + share * (last - first), abs=0.3)


def test_plots_come_from_a_result_and_from_its_folder_alike(small_run):
    expected = iterates.objective(small_run).charts[0].series[0].y
    assert expected[-1] == pytest.approx(small_run.fun)
    for run in (small_run, small_run.folder, str(small_run.folder)):
        drawn = plot.objective(run).axes[0].lines[0]
        np.testing.assert_array_equal(drawn.get_ydata(), expected)


def test_the_objective_is_the_best_that_meets_the_limits(script):
    run = script()
    for fun, best in ((1.0, math.nan), (2.0, 9.0), (0.5, 9.0), (3.0, 4.0)):
        run.call("a")
        run.iterate([0], fun, best=best)
    chart = iterates.objective(run.result(fun=4.0)).charts[0]
    np.testing.assert_array_equal(chart.series[0].y, [math.nan, 9, 9, 4])
    assert "first met after 2 calls" in chart.caption
    for chart in iterates.objective(run.result(violations={"pure": 0.1})).charts:
        assert (chart.empty, chart.blank) == (True, "No point has met the limits")


@pytest.mark.parametrize("values", [(1e3, 1e6), (1.5e-9, 4.7e-8), (4700, 4900)])
def test_a_log_scaled_variable_has_a_log_axis(script, values):
    run = script(labels=["R", "T"], lower=1e-12, upper=1e9, log=np.array([True, False]))
    for value in values:
        run.call("a")
        run.iterate([value, value], 1.0)
    assert [axes.get_yscale() for axes in plot.variables(run.result()).axes] == ["log", "linear"]
    drawing = ElementTree.XML(svg.draw(iterates.variables(run.result()).charts[0], 528))
    first, last, _ = (
        float(at.split()[1]) for at in drawing.find("path[@class='line']").get("d")[1:].split("L")
    )
    ticks = drawing.findall("text[@text-anchor='end']")
    assert len(ticks) >= 3
    for tick in ticks:
        share = math.log(float(tick.text) / values[0]) / math.log(values[1] / values[0])
        assert float(tick.get("y")) - 4 == pytest.approx(first + share * (last - first), abs=0.3)


@pytest.mark.slow
def test_plots_render_with_any_name(small_run, script, odd_name):
    for name in plot.__all__:
        getattr(plot, name)(small_run).draw_without_rendering()
    run = script(labels=[odd_name])
    run.iterate([1], 1.0)
    figure = plot.variables(run.result())
    figure.draw_without_rendering()
    assert figure.axes[0].get_title("left") == odd_name


def test_plots_of_a_run_with_no_iterate_say_so(script):
    figure = plot.variables(script().result(fun=math.nan))
    assert figure.axes[0].texts[0].get_text() == "Nothing recorded yet"


def test_variables_are_chosen_by_name_or_by_how_far_they_moved(script):
    run = script(labels=["T", *(f"flow[{n}]" for n in range(50))], lower=0, upper=100)
    run.iterate(np.zeros(51), 1.0)
    run.iterate(np.arange(51), 1.0)
    titles = [chart.title for chart in iterates.variables(run.result()).charts]
    assert titles == [f"flow[{n}]" for n in range(38, 50)]
    assert [axes.get_title("left") for axes in plot.variables(run.result(), names="T").axes] == ["T"]
    with pytest.raises(ValueError, match="Did you mean 'T'"):
        plot.variables(run.result(), names=["t"])


def test_without_matplotlib_the_page_loads_and_plot_says_what_to_install():
    code = "import sys; sys.modules['matplotlib'] = None; import asyncdfo._report.page, asyncdfo.plot"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "pip install matplotlib" in done.stderr.splitlines()[-1]

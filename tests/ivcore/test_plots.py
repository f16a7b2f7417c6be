import json
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest
import vl_convert

from ivcore import (
    IMCD,
    Cutoff,
    DataError,
    DataWarning,
    Detection,
    Estimate,
    IntervalData,
    Latent,
    families,
    plots,
)
from ivcore.plots import templates, variable_colors
from tests.ivcore.reference import intervals

HOSTILE = "</script>'EVIL\".a[0]\\"


def fitted(data):
    model = IMCD(reweight="farness", random_state=0).fit(data)
    return model.detect(data), model.explain(data)


def rows(chart):
    return chart.data["values"]


def subtitle(chart):
    return " ".join(chart.title.subtitle)


def detection_of(distance2, units=None, mild=10.0, extreme=20.0):
    distance2 = np.asarray(distance2, dtype=float)
    verdict = np.where(distance2 > extreme, "extreme", np.where(distance2 > mild, "mild", "regular"))
    cutoffs = (Cutoff("chi2", 0.9, value, value) for value in (mild, extreme))
    return Detection(verdict, distance2, distance2, *cutoffs, units or range(len(distance2)))


def every_plot(detection, explanation, width):
    data, first = explanation.data, explanation.units[0]
    calls = [
        (plots.distances, detection),
        (plots.over_time, detection, np.datetime64("2021-03-01") + np.arange(data.n_units)),
        (plots.classical_against_robust, detection, detection.distance2 / 2),
        *((plot, explanation) for plot in (plots.shapley_bars, plots.beeswarm, plots.heat_map)),
        (plots.radar, explanation, [first]),
        *((plot, explanation, first) for plot in (plots.parts, plots.interactions, plots.unit_intervals)),
        (plots.correlations, explanation.estimate),
        (plots.rectangles, data, data.variables[0], data.variables[-1], detection),
        *([(plots.pairs, data, detection)] if data.n_variables > 1 else []),
        (plots.latent_densities, data),
        (plots.across_runs, [1, 2, 3], [0, None, 1e200], ["regular", None, "extreme"], 5, np.inf),
    ]
    return [plot(*arguments, width=width) for plot, *arguments in calls]


@pytest.fixture(scope="module")
def spotify(shared):
    return fitted(intervals(shared, "spotify"))


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(40, 3))
    centers[0, 1], centers[1, 0] = np.nan, 1e100
    units, variables = ([f"{HOSTILE}\x00{i}" for i in range(count)] for count in (40, 3))
    with pytest.warns(DataWarning, match="missing cells"):
        return fitted(
            IntervalData.from_centers(centers, rng.uniform(1, 2, (40, 3)), units=units, variables=variables)
        )


def test_distances_name_the_outliers_and_draw_both_cutoffs(spotify):
    detection, _ = spotify
    chart = plots.distances(detection)
    assert {row["unit"]: row["y"] for row in rows(chart)} == dict(
        zip(detection.units, detection.distance2, strict=True)
    )
    assert [rows(line)[0]["y"] for line in chart.layer[:2]] == [detection.mild.kept, detection.extreme.kept]
    assert [row["text"] for row in rows(chart.layer[-1])] == detection.outliers


def test_bars_stack_from_zero_and_add_up_to_the_distance(spotify):
    sleep = {row["variable"]: row for row in rows(plots.shapley_bars(spotify[1])) if row["unit"] == "sleep"}
    ends = [row["end"] for row in sleep.values()]
    assert max(ends) + min(ends) == pytest.approx(81.0, abs=0.1)
    assert sorted(sleep, key=lambda name: -sleep[name]["value"])[:2] == ["loudness", "valence"]
    assert sleep["energy"]["end"] < sleep["energy"]["x"] <= 0


def test_every_view_of_the_shapley_values_has_the_same_numbers(spotify):
    explanation = spotify[1]
    expected = dict(
        zip(explanation.variables, explanation.values[explanation.data.row_of("sleep")], strict=True)
    )
    for chart, key in [
        (plots.beeswarm(explanation), "variable"),
        (plots.heat_map(explanation), "column"),
        (plots.radar(explanation, ["sleep"]), "variable"),
        (plots.parts(explanation, "sleep"), "variable"),
        (plots.interactions(explanation, "sleep"), "row"),
    ]:
        own = [row for row in rows(chart) if row["unit"] == "sleep"]
        assert {
            name: sum(row["value"] for row in own if row[key] == name) for name in expected
        } == pytest.approx(expected)


@pytest.mark.slow
def test_expected_intervals_are_clipped_to_what_was_observed(spotify):
    explanation = spotify[1]
    data, cells = explanation.data, explanation.cells()
    assert (cells.expected_lower < data.lower.min(axis=0)).any()
    for i, label in enumerate(data.units):
        for row in rows(plots.unit_intervals(explanation, label)):
            j = data.variables.index(row["variable"])
            if row["kind"] == "expected":
                bounds = np.clip(
                    [cells.expected_lower[i, j], cells.expected_upper[i, j]],
                    data.lower[:, j].min(),
                    data.upper[:, j].max(),
                )
                assert [row["lower"], row["upper"]] == pytest.approx(bounds)
                assert row["flagged"] == cells.flagged[i, j]


@pytest.mark.parametrize("name", ["parts", "interactions", "unit_intervals"])
def test_charts_of_two_units_differ_only_in_their_one_dataset(spotify, name):
    specs, chart = [], getattr(templates, f"{name}_chart")
    for label in ("sleep", "tango"):
        spec = chart(rows(getattr(plots, name)(spotify[1], label))).to_dict()
        spec.pop("data")
        assert len(spec.pop("datasets", [0])) == 1
        specs.append(spec)
    assert specs[0] == specs[1]


@pytest.mark.slow
def test_awkward_data_fit_the_width_and_names_stay_out_of_expressions(awkward, tmp_path):
    def code(node):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(value, dict | list):
                yield from code(value) if key != "values" else ()
            elif key in ("signal", "expr", "test", "update", "field"):
                yield str(value)

    for chart in every_plot(*awkward, 320):
        spec = json.dumps(chart.to_dict(), allow_nan=False)
        assert "script" not in "".join(code(vl_convert.vegalite_to_vega(spec)))
        plots.save(chart, tmp_path / "plot.svg")
        assert 300 <= float(ElementTree.parse(tmp_path / "plot.svg").getroot().get("width")) <= 320


def test_one_variable_and_no_cutoff_can_be_plotted():
    data = IntervalData.from_bounds(range(20), [i * i for i in range(20)])
    charts = every_plot(
        detection_of(np.zeros(20), mild=np.inf, extreme=np.inf), Estimate.of(data).explain(data), 680
    )
    assert "There is no mild cutoff" in subtitle(charts[0])
    for chart in charts:
        assert "NaN" not in vl_convert.vegalite_to_svg(
            json.dumps(chart.to_dict(validate=False), allow_nan=False)
        )


def test_many_variables_keep_their_colours_and_the_rest_are_summed():
    data = IntervalData.from_centers(np.random.default_rng(0).normal(size=(500, 200)), np.ones((500, 200)))
    explanation = Estimate.of(data).explain(data)
    chart = plots.shapley_bars(explanation, [3])
    scale = chart.layer[0].encoding.color.to_dict()["scale"]
    assert scale["domain"][-1] == "188 others"
    assert len(set(scale["range"])) == 13
    assert scale["range"][:-1] == [variable_colors(data.variables)[name] for name in scale["domain"][:-1]]
    assert sum(row["value"] for row in rows(chart)) == pytest.approx(explanation.distance2[3])


def test_a_million_units_are_thinned_and_the_farthest_kept():
    distance2 = np.random.default_rng(0).chisquare(4, 1_000_000)
    chart = plots.distances(detection_of(distance2))
    assert len(rows(chart)) == 2000
    assert set(map(str, np.argsort(-distance2)[:500])) <= {row["unit"] for row in rows(chart)}
    assert "2,000 of 1,000,000 units" in subtitle(chart)


def test_times_are_read_from_labels_as_written():
    labels = ["2021-03", "2021-03-01", "2021-03-01 14:00", "north / 2021-03-01"]
    chart = plots.over_time(detection_of([1, 2, 3, 4], labels))
    midnight = datetime(2021, 3, 1, tzinfo=UTC).timestamp() * 1000
    assert [(row["x"] - midnight) / 3_600_000 for row in rows(chart)] == [0, 0, 14, 0]
    assert chart.to_dict()["layer"][-1]["encoding"]["x"]["scale"]["type"] == "utc"
    with pytest.raises(DataError, match='"north" holds no time'):
        plots.over_time(detection_of([1], ["north"]))


def test_latent_densities_agree_from_records_parameters_and_histograms():
    values = np.random.default_rng(0).triangular(-1, 0, 1, 200_000)
    named = Latent.from_families([families.Triangular(0)])
    for source in (
        IntervalData.from_records(values, np.zeros(len(values), int)).latent.select([0]),
        Latent(named.mean, named.cross_moments, named.families, named.parameters),
        np.histogram(values, 4096, (-1, 1))[0][None],
    ):
        curve = rows(plots.latent_densities(source))
        assert [row["density"] for row in curve] == pytest.approx(
            [1 - abs(row["place"]) for row in curve], abs=0.08
        )


def test_rectangles_are_the_bounds_of_the_units_that_have_both(awkward):
    detection, explanation = awkward
    data = explanation.data
    drawn = rows(plots.rectangles(data, *data.variables[:2]))
    corners = [[row[side] for side in ("left", "bottom", "right", "top")] for row in drawn]
    assert corners == np.hstack([data.lower[1:, :2], data.upper[1:, :2]]).tolist()
    with pytest.raises(DataError, match="same units"):
        plots.rectangles(data, *data.variables[:2], replace(detection, units=range(40)))


def test_files_are_saved_by_their_suffix(tmp_path):
    chart = plots.distances(detection_of([1, 15, 30]))
    for name, start in (("a.png", b"\x89PNG"), ("a.svg", b"<svg"), ("a.PDF", b"%PDF")):
        plots.save(chart, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(ValueError, match="end the name with"):
        plots.save(chart, tmp_path / "a.gif")


def test_plots_load_only_when_asked_and_need_no_frame_library():
    script = """
import sys
sys.modules.update(pandas=None, polars=None)
import ivcore
assert "altair" not in sys.modules
from ivcore import plots
plots.across_runs([1], [2.0], ["regular"]).to_dict()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def drawn(chart):
    """The texts of the picture."""
    svg = ElementTree.fromstring(vl_convert.vegalite_to_svg(json.dumps(chart.to_dict(validate=False))))
    return ["".join(node.itertext()) for node in svg.findall(".//{*}text")]


@pytest.mark.parametrize(
    ("variables", "marks"),
    [
        (["Dióxido de Enxofre (µg/m3)", "Dióxido de Azoto (µg/m3)"], ["xofre", "Azoto"]),
        (["Partículas < 10 µm [µg/m3]", "Partículas < 2.5 µm [µg/m3]"], ["10 µm", "2.5 µm"]),
        (["Temperature of the air (low)", "Temperature of the air (top)"], ["(low)", "(top)"]),
    ],
)
def test_shortened_names_keep_what_tells_them_apart(variables, marks):
    centers = np.random.default_rng(0).normal(size=(40, 2))
    data = IntervalData.from_centers(centers, np.ones((40, 2)), variables=variables)
    explanation = Estimate.of(data).explain(data)
    for chart in (
        *(plot(explanation, width=340) for plot in (plots.shapley_bars, plots.beeswarm, plots.heat_map)),
        *(plot(explanation, 0, width=340) for plot in (plots.parts, plots.interactions)),
        plots.radar(explanation, [0], width=340),
        plots.correlations(explanation.estimate, width=340),
        plots.latent_densities(data, width=340),
    ):
        texts = "\n".join(drawn(chart))
        assert [mark for mark in marks if mark not in texts] == [], chart.title.text


def test_a_name_above_a_swarm_clears_its_dots():
    rng = np.random.default_rng(0)
    units = [f"a rather long name {i}" for i in range(900)]
    data = IntervalData.from_centers(rng.uniform(size=(900, 1)), np.ones((900, 1)), units=units)
    chart = plots.beeswarm(Estimate.of(data).explain(data), width=320)
    (name,) = rows(chart.layer[-1])
    near = [dot["offset"] for dot in rows(chart) if dot["x"] > 0.7 * name["x"]]
    assert name["dy"] + 5 < min(near) - 2.5 < -10  # half the text's height, and a dot's radius


def test_densities_take_numbers_as_names():
    assert {"2019", "2020"} <= set(drawn(plots.latent_densities(np.ones((2, 8)), [2019, 2020])))

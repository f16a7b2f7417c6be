"""The paper's results, from its raw files, by the commands that a user would type."""

import json
import re

import numpy as np
import pytest

from _ivflow.flows.announce import project_name
from tests.support import prefect_history


@pytest.mark.slow
def test_spotify_from_the_raw_file(empty, shared):
    reference = json.loads((shared / "reference/spotify_pipeline.json").read_text())
    assert empty.cli("init", "--recipe", "spotify", shared / "data/spotify_tracks.csv.gz").status == 0
    done = empty.shell("run")
    assert (done.status, "Traceback" in done.err) == (0, False), done.err
    with prefect_history() as history:
        (state,) = history.execute(
            "SELECT state_type FROM flow_run JOIN artifact ON flow_run.id = flow_run_id WHERE key = ?",
            [f"outliers-{project_name(empty.config)}"],
        ).fetchone()
    assert state == "COMPLETED"

    dropped = dict(empty.rows("SELECT reason, count(*) FROM dropped GROUP BY 1"))
    ingested, deduplicated, assigned = (
        empty.value(f"SELECT count(*) FROM {view}") for view in ("records", "deduplicated", "assigned")
    )
    assert reference["records"] == {
        "ingested": ingested,
        "after_exact_duplicates": ingested - dropped["exact duplicate"],
        "after_required_columns": deduplicated + dropped["duplicate item in its unit"],
        "after_best_per_key": deduplicated,
        "items": empty.value("SELECT count(DISTINCT (track_name, artists)) FROM deduplicated"),
        "items_in_several_units": empty.value("SELECT count(*) FROM assignments WHERE chosen"),
        "after_assignment": deduplicated - dropped["item assigned to another unit"],
        "after_second_deduplication": assigned,
    }
    sizes = dict(empty.rows("SELECT _unit, count(*) FROM assigned GROUP BY 1"))
    assert sizes == dict(zip(reference["units"], reference["n_records"], strict=True))

    def matrix(query, rows, columns=reference["variables"]):
        found = {(row, column): value for row, column, value in empty.rows(query)}
        return [[found[row, column] for column in columns] for row in rows]

    units, variables = reference["units"], reference["variables"]
    for ours, theirs, tolerance in [
        (matrix("SELECT unit, variable, lower FROM intervals", units), "lower", 1e-8),
        (matrix("SELECT unit, variable, upper FROM intervals", units), "upper", 1e-8),
        (matrix("SELECT 0, variable, mean FROM latent", [0])[0], "latent_mean", 0.01),
        (matrix("FROM latent_cross", variables), "latent_cross_moments", 0.01),
    ]:
        np.testing.assert_allclose(ours, reference[theirs], rtol=tolerance, atol=tolerance)
    distances = matrix("SELECT 0, unit, distance2 FROM scores", [0], units)[0]
    np.testing.assert_allclose(distances, reference["distance2"], rtol=0.02)
    assert set(empty.column("SELECT unit FROM scores WHERE NOT in_fit")) == set(
        reference["dropped_by_reweighting"]
    )

    listed = [line.split()[0] for line in empty.cli("sql", "from outliers").out.splitlines()[1:]]
    assert listed == [
        "sleep",
        "classical",
        "comedy",
        "grindcore",
        "chicago-house",
        "ambient",
        "iranian",
        "death-metal",
    ]
    for genre, drivers in {
        "sleep": ["loudness", "valence"],
        "classical": ["duration", "loudness", "acousticness"],
        "comedy": ["tempo", "speechiness"],
        "grindcore": ["danceability", "energy", "acousticness"],
        "ambient": ["loudness", "valence"],
    }.items():
        ranked = empty.column(f"SELECT variable FROM shapley WHERE unit = '{genre}' ORDER BY rank")
        assert ranked[: len(drivers)] == drivers
    negative = empty.column("SELECT unit FROM shapley WHERE variable = 'energy' AND value < 0")
    assert {"sleep", "ambient"} <= set(negative)
    flagged = empty.rows("SELECT unit, variable FROM cells WHERE flagged")
    assert {("folk", "duration"), ("reggaeton", "liveness")} <= set(flagged)
    stability = dict(empty.rows("SELECT unit, stability FROM scores"))
    assert min(stability[genre] for genre in ("sleep", "classical", "comedy")) > 0.95
    assert 0.1 < stability["tango"] < 0.6
    told = empty.cli("explain", "sleep").out
    assert "Its loudness is lower and wider than expected; its valence is lower and narrower" in told
    assert re.search(r"energy +-8\.\d +makes it less unusual", told)

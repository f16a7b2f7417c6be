"""What a config gets for the keys that it leaves out."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from _ivflow.config.loading import validate
from ivcore import IMCD, IntervalData
from tests.fleet import SOURCE, machines
from tests.support import BASIC, CASES
from tests.test_ordinary_life import LIFE


@pytest.mark.parametrize(
    ("config", "model"),
    [
        (SOURCE, (True, "auto", "alert", "farness")),
        (SOURCE + "[baseline]\n[detect]\nmild = 0.8", (True, "auto", "alert", "farness")),
        ("baseline = false\n" + SOURCE, (False, "auto", "alert", "farness")),
        (SOURCE + '[detect]\nrule = "farness"', (False, 0, "farness", "f")),
        (BASIC, (False, 0, "farness", "f")),
        (BASIC + "[fit]\nlevel = 0.9", (False, 0, "farness", "farness")),
    ],
)
def test_the_model(config, model):
    found = validate(tomllib.loads(config), Path("ivflow.toml"))
    assert (bool(found.baseline), found.fit.shrinkage, found.detect.rule, found.fit.reweight) == model


def test_a_short_config_flags_no_clean_unit(empty):
    assert empty.configure(SOURCE + "[alerts]").write(machines()).run().outliers.is_empty()


def test_a_crowd_does_not_hide_itself():
    rng, found = np.random.default_rng(0), {"f": 0, "farness": 0}
    for _ in range(5):
        center, width = rng.normal(size=(500, 5)), np.abs(rng.normal(6, 1, (500, 5)))
        width[:100, 0] += 15
        data = IntervalData.from_bounds(center - width / 2, center + width / 2)
        for name, model in {"f": IMCD(), "farness": IMCD(reweight="farness")}.items():
            found[name] += (model.fit(data).predict(data)[:100] < 0).sum() / 5
    assert found["f"] > 80 > found["farness"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(LIFE.keys() - {"holidays", "counter", "resting", "angles"}))
def test_a_short_config_tells_nothing_that_the_one_of_init_would_not(empty, name):
    file = name if "." in name else f"{name}.csv"
    empty.write((CASES / "life" / file).read_bytes(), file)
    assert empty.cli("init", file, *LIFE[name][0].split()).status == 0
    source = tomllib.loads(empty.config.read_text())["source"]
    short = {key: source[key] for key in ("paths", "unit", "time", "every") if key in source}
    empty.configure(
        "\n".join(["[alerts]\n[source]", *(f"{key} = {value!r}" for key, value in short.items())])
    )
    done = empty.cli("run", "--direct")
    if done.status:
        assert any(f"source.{key}" in done.err for key in source.keys() - short.keys()), done.err
    else:
        assert set(empty.rows("SELECT entity, started, buckets FROM incidents")) <= {LIFE[name][1]}

import json
import re
import sys
from types import SimpleNamespace

import pytest

from _ivflow.flows import execution, graph, plan, request
from _ivflow.flows.graph import NAMES, STAGES, Stage, downstream, upstream
from _ivflow.tasks.context import Result
from _ivflow.tasks.stages import stability
from ivflow import InputError, IvflowError
from ivflow._cli import commands, running


@pytest.fixture
def diamond(monkeypatch):
    """ingest → left, right → join. Each new stage depends on one setting. Gives each one's latest inputs."""
    inputs = {}

    def stage(name, reads, setting):
        def run(context):
            inputs[name] = list(context.inputs)
            return Result(0, 0)

        monkeypatch.setitem(sys.modules, f"_ivflow.tasks.stages.{name}", SimpleNamespace(run=run))
        return Stage(name, reads, lambda settings: {"key": setting(settings)}, tables=(), version=1)

    stages = (
        STAGES[0],
        stage("left", ("ingest",), lambda settings: settings.seed),
        stage("right", ("ingest",), lambda settings: settings.stability.refits),
        stage("join", ("right", "left"), lambda settings: 0),
    )
    for module in (graph, plan, execution, running):
        monkeypatch.setattr(module, "STAGES", stages)
    for module in (graph, request, commands):
        monkeypatch.setattr(module, "NAMES", [each.name for each in stages])
    return inputs


def test_each_stage_is_declared_after_those_that_it_reads():
    for place, stage in enumerate(STAGES):
        assert set(stage.reads) <= set(NAMES[:place]), stage.name


def test_a_diamonds_relatives(diamond):
    assert (upstream("join"), upstream("right")) == (["ingest", "left", "right"], ["ingest"])
    assert (downstream("ingest"), downstream("left")) == (["left", "right", "join"], ["join"])


def test_the_sides_of_a_diamond_rerun_apart(project, diamond):
    assert project.ran() == ["ingest", "left", "right", "join"]
    assert diamond == {"left": ["ingest"], "right": ["ingest"], "join": ["ingest", "left", "right"]}
    both = project.cli("plan", "--set", "seed=5", "--set", "stability.refits=5").out
    assert re.search("join +run +its input from left changed.* its input from right changed", both)
    assert project.ran(from_stage="left") == ["left", "join"]
    assert project.ran("seed=5") == ["left", "join"]
    assert project.run("seed=6", only="right").stages == {"ingest": "reused", "right": "ran"}
    with pytest.raises(InputError, match="--only join needs left"):
        project.run("seed=6", only="join")


def test_a_fingerprint_rests_on_every_upstream_stage_that_is_not_skipped(finished):
    basis = json.loads(finished.value("SELECT basis FROM _store.stage_runs WHERE stage = 'stability'"))
    assert list(basis["inputs"]) == ["ingest", "aggregate", "latent", "fit", "detect"]


def test_a_stage_that_writes_an_undeclared_table_fails_and_stores_nothing(done, monkeypatch):
    run = stability.run

    def overreach(context):
        context.draft.write("cutoffs", context.results.table("cutoffs"))
        return run(context)

    monkeypatch.setattr(stability, "run", overreach)
    with pytest.raises(IvflowError, match=r"stability wrote tables it does not declare: .?cutoffs"):
        done.run("stability.refits=3")
    monkeypatch.undo()
    assert done.ran("stability.refits=3") == ["stability"]


@pytest.mark.parametrize("command", ["run", "plan"])
def test_help_lists_the_stages(empty, command):
    assert ", ".join(NAMES) in " ".join(empty.cli(command, "--help").out.split())

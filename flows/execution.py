"""Carries out a plan and records the run. Prefect, when used, wraps the calls made here."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from importlib.metadata import version

from _ivflow.config.environment import expanded
from _ivflow.config.settings import Settings
from _ivflow.errors import DamageError, IvflowError, described, listed, of_the_system, plain_interrupts
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.alerting.delivery import deliver
from _ivflow.flows.building import find_sources
from _ivflow.flows.graph import STAGES
from _ivflow.flows.observer import Observer
from _ivflow.flows.plan import Action, Step, make_plan, steps_taken
from _ivflow.flows.request import Request
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.schemas.tables import JUDGING_STAGES
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.alert_history import read_history
from _ivflow.tasks.store.bases import bucketing_of
from _ivflow.tasks.store.journal import faults, utc_now
from _ivflow.tasks.store.model import Output, Run, RunStatus, StageRun, StageStatus
from _ivflow.tasks.store.session import Session, disk_error, open_session

Wrapper = Callable[[Step, Callable[[], None]], None]
"""Is given a step and the function that carries it out, and calls that function."""


@dataclass
class _Execution:
    request: Request
    settings: Settings
    session: Session
    observer: Observer
    run: Run
    engine: Engine
    sources: Sequence[SourceFile] = ()
    outputs: dict[str, Output] = field(default_factory=dict)
    steps: Sequence[Step] = ()
    """Empty if the run is partial."""

    def carry_out(self, sources: Sources, wrap: Wrapper) -> None:
        try:
            # These paths are used after the run is stored, when a fault is no more than a warning.
            expanded(self.settings.report.path or "", "report.path", self.settings.folder)
            expanded(self.settings.export.path or "", "export.path", self.settings.folder)
            with ThreadPoolExecutor(1) as aside:
                if self.settings.source.paths and not self.session.catalog.connection:
                    aside.submit(import_module, "_ivflow.flows.computing")  # while the files are hashed
                self.sources = find_sources(self.request, self.settings, sources, self.session.catalog)
        except IvflowError:
            reader = next(stage for stage in STAGES if stage.reads_sources)
            self.run.stages.append(StageRun(stage=reader.name, status=StageStatus.FAILED))
            raise
        self.session.follow(each.original for each in self.sources)
        sources.remember(self.settings)
        steps = make_plan(self.request, self.settings, self.sources, self.session.catalog)
        self.run.base_run = steps[0].base.run.run_id if steps[0].base else None
        self.run.scan = self.sources[0].scan
        taken = steps_taken(steps)
        self.steps = steps if taken == steps else ()
        for step in taken:
            wrap(step, partial(self._step, step))
        is_trial = self.request.overrides and self.settings.watches_time
        self.run.status = (
            RunStatus.PARTIAL if taken != steps else RunStatus.TRIAL if is_trial else RunStatus.SUCCEEDED
        )
        self.run.error = None

    def _step(self, step: Step) -> None:
        started = time.perf_counter()
        output = None
        warnings: list[str] = []  # those of a stage that fails may well say why
        if step.action is Action.RUN:
            self.session.folder.note(self.run)  # if the process is killed, the next run records this one
            if step.damaged == step.stage.name:
                self.observer.warn(f"the stored files of {step.damaged} are damaged, so they are made again")
                self.session.folder.find_damage()  # or the stage may link the same bytes from its cache
            self.observer.started(step.stage)
        try:
            if step.stage.every_run:
                self._score_older_units()
            output = self._compute(step, warnings) if step.action is Action.RUN else step.stored
        finally:
            result = step.result(output, time.perf_counter() - started)
            self.run.stages.append(result)
            self.observer.finished(step.stage, result, output.warnings if output else warnings)
        if output:
            self.outputs[step.stage.name] = output

    def _score_older_units(self) -> None:
        """They would be misjudged by the model of `baseline.history`, and must not bear on that model."""
        has_older = self.steps and self.outputs["aggregate"].noted(AggregateNotes).has_older
        last = self.steps[0].base.scored if has_older and self.steps[0].base else None
        if not has_older or (last and last.outputs["detect"] == self.outputs["detect"]):
            return
        for step in self.steps:
            if step.fingerprint and step.stage.name in JUDGING_STAGES:
                again = replace(step, fingerprint=fingerprint([step.fingerprint, "older"]), with_older=True)
                self.run.older[step.stage.name] = self._compute(again, [])

    def _compute(self, step: Step, warnings: list[str]) -> Output:
        # Imported here: a run with nothing to do needs none of the data libraries.
        from _ivflow.flows.computing import compute
        from _ivflow.tasks.context import RunInfo

        catalog, run_info = self.session.catalog, None
        if step.stage.reads_sources and self.request.forces(step.stage.name):
            catalog.folder.forget_sources()
        if step.stage.every_run:
            name, now, history = self.settings.name, self.settings.source.now(), read_history(catalog)
            run_info = RunInfo(name, self.run.run_id, now, self.request.is_alerting, history, self.run.older)
        outputs = self.outputs | self.run.older if step.with_older else self.outputs
        return compute(step, self.settings, self.sources, outputs, catalog, self.engine, warnings, run_info)


def _engine(settings: Settings, session: Session, observer: Observer) -> Engine:
    if settings.execution.engine == "local":
        return Engine(settings.execution, observer.advanced)
    from _ivflow.flows.dask_engine import DaskEngine

    return DaskEngine(settings.execution, observer.advanced, session.folder.root)


def execute(
    request: Request,
    settings: Settings,
    sources: Sources,
    observer: Observer,
    wrap: Wrapper = lambda step, work: work(),
    *,
    publish: bool = True,
) -> Run:
    """Run what is out of date. A failure is recorded, then raised. Only `publish` stores a success."""
    with open_session(settings.database_path, settings.store.wait, observer.notice) as session:
        if publish:
            session.catch_up(settings)
        may_be_base = settings.source.time and not request.overrides
        run = Run(
            run_id=session.next_run_id(),
            started_at=utc_now(),
            config=settings.model_dump(mode="json"),
            version=version("ivflow"),
            from_run=settings.fit.from_run,
            bucketing=bucketing_of(settings.source) if may_be_base else None,
        )
        for fault in faults(session.folder):
            observer.warn(str(fault))

        def attempt(run: Run, *, is_last: bool) -> Run:
            try:
                with plain_interrupts(), _engine(settings, session, observer) as engine:
                    _Execution(request, settings, session, observer, run, engine).carry_out(sources, wrap)
            except Exception as error:
                if is_last or not isinstance(error, DamageError):
                    run.error = described(disk_error(error, session.path) or error)
                    _publish(session, settings, run, observer)
                raise
            except BaseException:
                session.folder.note(run)  # interrupted: publishing is slow, so leave it to the next run
                raise
            if publish:
                _publish(session, settings, run, observer)
            return run

        try:
            run = attempt(run.model_copy(deep=True), is_last=False)
        except DamageError as error:
            observer.warn(f"{error.message}; checking the other files, and starting again without it")
            session.folder.find_damage()  # the same bytes are usually linked into other folders
            run = attempt(run, is_last=True)
    if settings.alerts and settings.alerts.destinations and request.is_alerting:
        deliver(settings, observer)
    if run.status is RunStatus.SUCCEEDED:
        _write_files(settings, run.run_id, observer, may_export=publish)
    return run


def _write_files(settings: Settings, run_id: int, observer: Observer, *, may_export: bool) -> None:
    """The report and the export. Their faults are not raised, since the run itself is done."""
    if settings.report.path:
        from _ivflow.tasks.report import write_report

        try:
            write_report(settings, settings.report_path, run_id)
        except (IvflowError, OSError) as error:
            observer.warn(f"run {run_id} is stored, but its report was not written: {error}")
    if settings.export.path and may_export:
        from _ivflow.tasks.store.export import export

        try:
            with plain_interrupts():
                export(settings)
        except (IvflowError, OSError) as error:
            cause = of_the_system(error) if isinstance(error, OSError) else error
            observer.warn(f"run {run_id} is stored, but its export failed; the next run tries again: {cause}")


def _publish(session: Session, settings: Settings, run: Run, observer: Observer) -> None:
    run.finished_at = utc_now()
    try:
        session.folder.clear_scratch()
        with plain_interrupts():
            session.publish(settings, run)
    except Exception as error:  # the next run records this one, and would take it for interrupted
        run.status = RunStatus.FAILED
        run.error = run.error or described(disk_error(error, session.path) or error)
        session.folder.note_failure(run)
        raise
    if session.lost:
        observer.warn(
            f"the records of run {listed(session.lost)} are gone: their files in {session.folder.root} were"
            " missing or damaged. The results stay, and a run on the same source restores the records"
        )

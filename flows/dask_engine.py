"""The engine that maps partitions through Prefect's Dask task runner."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings

from _ivflow import checksums
from _ivflow.config.execution import Execution
from _ivflow.errors import InputError, TransientError
from _ivflow.flows.environment import environment
from _ivflow.tasks.records.engine import Engine, R, T

try:
    import dask
    import distributed
    from prefect_dask.task_runners import DaskTaskRunner
except ImportError as error:
    hint = "install ivflow with its extra: [dask]"
    raise InputError(f'execution.engine = "dask" needs the package {error.name}', hint) from None

_WAIT = 20


@task(cache_policy=NO_CACHE, persist_result=False, retries=0)
def _partition(call: Callable[[], Any]) -> Any:
    return call()


def _describe_worker(folder: Path) -> tuple[bool, dict[str, str]]:
    checksums.forget()  # a worker outlives a run
    # The versions must match ours: polars's hash puts records into partitions, and differs between versions.
    return folder.is_dir(), {name: version(name) for name in ("ivflow", "polars")}


def _is_loopback(address: str | None) -> bool:
    if not address:
        return True
    host = urlsplit(address if "//" in address else f"//{address}").hostname
    return host in ("127.0.0.1", "localhost", "::1")


class DaskEngine(Engine):
    """Workers read and write files under `folder`, which they must see at the same path."""

    def __init__(self, settings: Execution, progress: Callable[[str, int, int], None], folder: Path) -> None:
        super().__init__(settings, progress)
        self._address, self._folder = settings.address, folder

    @cached_property
    def _runner(self) -> DaskTaskRunner:
        """Started on first use, since most stages map nothing."""
        if self._address:
            runner = DaskTaskRunner(address=self._address, client_kwargs={"timeout": _WAIT})
        else:
            cluster = {"n_workers": self.workers, "threads_per_worker": 1, "memory_limit": 0}
            quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
            # Even without a dashboard, the scheduler serves HTTP, on port 8787 unless told otherwise.
            ports = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
            runner = DaskTaskRunner(cluster_kwargs=cluster | quiet | ports)
            # Dask sets these variables for its workers in our own environment, and does not restore them.
            self.enter_context(
                environment(dict.fromkeys(dask.config.get("distributed.nanny.pre-spawn-environ")))
            )
        self.enter_context(runner)
        try:
            runner.client.wait_for_workers(1, _WAIT)
            workers = runner.client.run(_describe_worker, self._folder)
        except OSError as error:
            raise TransientError(f"cannot use the Dask cluster at {self._address}: {error}") from None
        except ImportError as error:
            raise InputError(f"a Dask worker cannot run ivflow: {error}", "install it there") from None
        own = _describe_worker(self._folder)[1]
        for name, (sees_folder, versions) in workers.items():
            if not sees_folder:
                hint = "put the sources and the database on storage that every worker has at the same path"
                raise InputError(f"the Dask worker {name} does not see {self._folder}", hint)
            if versions != own:
                raise InputError(f"the Dask worker {name} has {versions}, and this process has {own}")
        return runner

    def _completed(
        self, what: str, function: Callable[[T], R], items: Sequence[T]
    ) -> Iterator[tuple[int, R]]:
        runner = self._runner
        # A partial hides its arguments from Prefect, which would search all their fields for futures.
        calls = [partial(function, item) for item in items]
        results: Sequence[Callable[[], R]]
        # A call is a Prefect task only if the workers can report to Prefect's API. With --direct there is
        # no API, and workers on other hosts cannot reach one on our loopback.
        if FlowRunContext.get() and (
            _is_loopback(self._address) or not _is_loopback(get_current_settings().api.url)
        ):
            named = _partition.with_options(name=what)
            tasks = [runner.submit(named, {"call": call}) for call in calls]
            futures, results = [each.wrapped_future for each in tasks], [each.result for each in tasks]
        else:
            futures = [runner.client.submit(call, pure=False) for call in calls]
            results = [future.result for future in futures]
        places = {future.key: place for place, future in enumerate(futures)}
        try:
            for future in distributed.as_completed(futures, loop=runner.client.loop):
                yield places[future.key], results[places[future.key]]()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            hint = "if its workers ran out of memory, lower execution.memory_limit"
            raise TransientError(f"the Dask cluster lost the work ({type(error).__name__})", hint) from None
        finally:
            runner.client.cancel(futures)

"""The keys that the sources call for, judged on all of them together."""

from collections.abc import Sequence
from itertools import pairwise

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.findings import Proposal, distinct
from _ivflow.tasks.sources.inference.survey import FileSurvey

_FEWEST_WITH_A_UNIT = 5


def proposals(surveys: Sequence[FileSurvey], settings: Source) -> list[Proposal]:
    def holds(proposal: Proposal) -> bool:
        """One file's few remarks, such as "5 min", make no column of measurements."""
        if proposal.key != "units":
            return True
        (name,) = map(plain, proposal.value)
        counts = [each.columns[name].counts for each in surveys if name in each.columns]
        with_unit = sum(each["with a unit"] for each in counts)
        others = sum(each["filled"] - max(each["."], each[","]) for each in counts)
        return with_unit >= max(_FEWEST_WITH_A_UNIT, 0.9 * others)

    found = distinct(each for survey in surveys for each in survey.findings.proposals)
    queries = (each for survey in surveys for each in survey.findings.queries)
    for (name, start, end), (other, later, _) in pairwise(sorted(queries, key=lambda each: each[1])):
        if name != other and later - start < end - later and "query" not in settings.labels:
            series = f"the series of {name} and {other}"
            seen = f"Prometheus has given no name to {series}, which cover the same time"
            found.insert(0, Proposal(seen, "variable", ["query"], "names each after its file"))
    return list(filter(holds, distinct(found)))

"""The table of outliers that ends a run."""

from pathlib import Path

from _ivflow.errors import counted
from _ivflow.tasks.store.reader import open_reader
from ivflow._cli.terminal import print_table, say

_MOST_SHOWN = 20
_LEAST_SHARE = 0.1


def print_summary(database: Path, run_id: int) -> None:
    with open_reader(database) as connection:
        counts = dict(
            connection.execute(
                "SELECT verdict, count(*) FROM history.scores WHERE run_id = ? GROUP BY 1", [run_id]
            ).fetchall()
        )
        outliers = connection.execute(
            "SELECT unit, verdict, distance2 FROM history.outliers WHERE run_id = ? ORDER BY rank LIMIT ?",
            [run_id, _MOST_SHOWN],
        ).fetchall()
        values = connection.execute(
            "SELECT unit, variable, value FROM history.shapley"
            " WHERE run_id = ? AND rank <= 3 AND unit IN (SELECT unnest(?::VARCHAR[])) ORDER BY rank",
            [run_id, [unit for unit, _, _ in outliers]],
        ).fetchall()
    extreme, mild = counts.get("extreme", 0), counts.get("mild", 0)
    units = counted(sum(counts.values()), "unit")
    if not outliers:
        say(f"Run {run_id}: no outliers among {units}.")
        return
    found = counted(extreme + mild, "outlier")
    say(f"Run {run_id}: {found} among {units} ({extreme:,} extreme, {mild:,} mild).")
    rows = []
    for unit, verdict, distance2 in outliers:
        own = [(variable, value) for each, variable, value in values if each == unit]
        main = [own[0], *(pair for pair in own[1:] if pair[1] >= _LEAST_SHARE * distance2)]
        rows.append(
            (unit, verdict, f"{distance2:,.1f}", ", ".join(f"{name} {value:+,.1f}" for name, value in main))
        )
    print_table(("unit", "verdict", "distance²", "main variables"), rows, right=["distance²"])
    if extreme + mild > len(outliers):
        say(f'and {extreme + mild - len(outliers):,} more: ivflow sql "from outliers"')

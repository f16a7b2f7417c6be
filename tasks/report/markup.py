"""HTML in which every plain string is text. Only the functions here make markup."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from string import Template
from urllib.parse import quote

from _ivflow.tasks.report.files import resource


@dataclass(frozen=True)
class Html:
    source: str


Content = Html | str
_MOST_NAMES = 500


def joined(parts: Iterable[Content], between: str = "") -> Html:
    return Html(between.join(part.source if isinstance(part, Html) else escape(part) for part in parts))


def filled(template: str, **parts: Content) -> Html:
    sources = {name: joined([part]).source for name, part in parts.items()}
    return Html(Template(resource(template)).substitute(sources))


def some(names: Sequence[str], show: Callable[[str], Content], first: int) -> Html:
    """A few names, and the others at a click."""
    shown, rest = joined(map(show, names[:first]), ", "), joined(map(show, names[first:_MOST_NAMES]), ", ")
    if len(names) <= first:
        return shown
    cut = f"; {len(names) - _MOST_NAMES:,} more are too many to list" if len(names) > _MOST_NAMES else ""
    more = tag("details", tag("summary", f"and {len(names) - first:,} more"), rest, cut, class_="rest")
    return joined([shown, " ", more])


def tag(name: str, *children: Content, **attributes: str) -> Html:
    """An element. The keywords `class_` and `data_plot` stand for `class` and `data-plot`."""
    given = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items() if value}
    pairs = "".join(f' {key}="{escape(value)}"' for key, value in given.items())
    return Html(f"<{name}{pairs}>{joined(children).source}</{name}>")


def unit_link(unit: str) -> Html:
    return tag("a", unit, href=f"#unit={quote(unit, safe='')}")


def entity_link(entity: str) -> Html:
    return tag("a", entity, href=f"#entity={quote(entity, safe='')}")


def table(heads: Sequence[str], rows: Iterable[Sequence[Content]], numbers: Collection[int] = ()) -> Html:
    """`numbers` are the columns to align right."""

    def row(name: str, cells: Sequence[Content]) -> Html:
        return tag("tr", *(tag(name, cell, class_="number" * (j in numbers)) for j, cell in enumerate(cells)))

    return tag("table", tag("thead", row("th", heads)), tag("tbody", *(row("td", cells) for cells in rows)))

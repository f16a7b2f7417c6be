"""Draws the stages for the manual: `python -m tests.stage_picture`."""

from _ivflow.flows.graph import STAGES
from tests.manual import ROOT

PATH = ROOT / "docs/stages.svg"
WIDTH, ROW, BOX_WIDTH, BOX_HEIGHT = 280, 48, 110, 28


def picture():
    """An SVG in which each stage stands one row below the lowest of those that it reads."""
    rows = {}
    for stage in STAGES:
        rows[stage.name] = max((rows[parent] + 1 for parent in stage.reads), default=0)
    centers = {}
    for name, row in rows.items():
        beside = [other for other in rows if rows[other] == row]
        centers[name] = WIDTH * (2 * beside.index(name) + 1) // (2 * len(beside)), ROW * row + ROW // 2
    height, half = ROW * (max(rows.values()) + 1), BOX_HEIGHT // 2
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        f' viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="14" text-anchor="middle">',
        '<marker id="tip" markerWidth="7" markerHeight="6" refX="7" refY="3" orient="auto">'
        '<path d="M0 0L7 3L0 6z" fill="#777"/></marker>',
    ]
    for stage in STAGES:
        x, y = centers[stage.name]
        for parent_x, parent_y in map(centers.get, stage.reads):
            lean = (x - parent_x) // 4
            arrow = f"M{parent_x + lean} {parent_y + half}L{x - lean} {y - half}"
            lines.append(f'<path d="{arrow}" stroke="#777" marker-end="url(#tip)"/>')
        lines.append(
            f'<rect x="{x - BOX_WIDTH // 2}" y="{y - half}" width="{BOX_WIDTH}" height="{BOX_HEIGHT}" rx="5"'
            f' fill="#e7f2fa" stroke="#2980b9"/><text x="{x}" y="{y + 5}">{stage.name}</text>'
        )
    return "\n".join([*lines, "</svg>\n"])


if __name__ == "__main__":
    PATH.write_text(picture())

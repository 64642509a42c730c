"""The parts of a report that is one HTML page, with no scripts and nothing to load."""

import io
import re
from collections.abc import Container, Iterable, Sequence
from html import escape
from importlib import metadata, resources
from typing import Any

from softgauge.tools.tables import cell_text


def html_page(title: str, parts: Iterable[str]) -> str:
    style = resources.files("softgauge.tools").joinpath("report.css").read_text("utf-8")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            f"<title>softgauge: {escape(title)}</title><style>{style}</style></head><body><main>",
            *parts,
            f"<p>Made by softgauge {metadata.version('softgauge')}.</p></main></body></html>\n",
        ]
    )


def html_table(
    header: Sequence[str], rows: Sequence[Sequence[str | float | None]], best: Container[int] = ()
) -> str:
    """The rows at the positions `best` stand out."""
    if not rows:
        return ""
    lines = ["<tr>" + "".join(f"<th>{escape(title)}</th>" for title in header) + "</tr>"]
    for index, row in enumerate(rows):
        cells = "".join(f"<td>{escape(cell_text(value))}</td>" for value in row).replace("\n", "<br>")
        lines.append(f'<tr class="best">{cells}</tr>' if index in best else f"<tr>{cells}</tr>")
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def inline_svg(figure: Any) -> str:
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg = buffer.getvalue()
    # Inside HTML the namespaces are implied; without them the page names no address at all.
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :])

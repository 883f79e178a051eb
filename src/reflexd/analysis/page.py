"""Reports as one self-contained HTML page, and as JSON."""

import base64
import json
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from reflexd.core.fitting import Section

REPORT_VERSION = 1

_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2430;max-width:62rem;margin:2rem auto;
padding:0 1rem}h1{font-size:1.6rem}h2{font-size:1.15rem;margin:2rem 0 .4rem}img{max-width:100%}
table{border-collapse:collapse;margin:.6rem 0;font-variant-numeric:tabular-nums}
th,td{padding:.25rem .7rem;border-bottom:1px solid #dde2e8;text-align:right}
th:first-child,td:first-child{text-align:left}th{border-bottom:2px solid #98a3b1}
div{overflow-x:auto}.warning{background:#fff4e0;border-left:4px solid #d98a00;padding:.1rem 1rem;
margin-top:1.5rem}.warning h2{margin-top:.7rem}
"""


def render_html(title: str, sections: Sequence[Section]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{''.join(map(_section, sections))}</body></html>\n"
    )


def render_json(title: str, sections: Sequence[Section], **fields: Any) -> str:
    parts = [
        {"title": s.title, "text": s.text, "warning": s.warning, "table": s.table, "data": s.data}
        for s in sections
    ]
    report = {"version": REPORT_VERSION, "title": title, **fields, "sections": parts}
    return json.dumps(_plain(report), indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def _section(section: Section) -> str:
    parts = [f"<h2>{escape(section.title)}</h2>"]
    parts += [f"<p>{escape(text)}</p>" for text in section.text.split("\n\n") if text]
    if section.table:
        head, *rows = section.table
        body = "".join(_row("td", row) for row in rows)
        parts.append(f"<div><table>{_row('th', head)}{body}</table></div>")
    if section.figure:
        image = base64.b64encode(section.figure).decode()
        parts.append(f'<img alt="{escape(section.title)}" src="data:image/png;base64,{image}">')
    style = ' class="warning"' if section.warning else ""
    return f"<section{style}>{''.join(parts)}</section>\n"


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell_text(c))}</{tag}>" for c in cells) + "</tr>"


def cell_text(value: object) -> str:
    if isinstance(value, float | np.floating):
        number = float(value)
        if not math.isfinite(number):
            return "–"
        return f"{number:.0f}" if abs(number) >= 100 else f"{number:.3g}"
    return "–" if value is None else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""The parts of a page that needs no other file. Each escapes the text that it is given."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import cast

import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._machine import PathLike, replacing, writable
from .._numbers import readable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; }
body { max-width: 62rem; margin: auto; padding: 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
h3 { font-size: 1rem; margin-bottom: .3rem; }
p, li, code, h1, h2, h3 { overflow-wrap: anywhere; }
#verdict { padding: .1rem 1rem; border-left: .35rem solid #00794f; background: #edf7f2; }
#verdict.failed { border-color: #b3261e; background: #fcefee; }
#verdict h2 { margin: .7rem 0 0; border: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right; white-space: nowrap; }
tbody th, .words td, .words th { text-align: left; font-weight: 500; }
.words td { white-space: normal; font-weight: 400; overflow-wrap: anywhere; }
figure { margin: 1.5rem 0; } img { max-width: 100%; height: auto; } figcaption { color: #555; font-size: .9rem; }
"""


def table_html(frame: pd.DataFrame) -> str:
    return f'<div class="scroll">{frame.to_html(border=0, float_format=readable, na_rep="", escape=True)}</div>'


def pairs_html(items: Mapping[str, object]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in items.items())
    return f'<div class="scroll"><table class="words">{rows}</table></div>'


def list_html(items: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""


def figure_html(drawn: Axes | Figure, caption: str) -> str:
    figure, image = cast(Figure, drawn.figure), io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    pyplot.close(figure)
    source, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    picture = f'<img alt="{text}" width="{figure.get_figwidth() * 100:.0f}" src="data:image/png;base64,{source}">'
    return f"<figure>{picture}<figcaption>{text}</figcaption></figure>"


def verdict_html(is_good: bool, title: str, facts: str, notes: Sequence[str]) -> str:
    kind = "" if is_good else "failed"
    content = f"<h2>{escape(title)}</h2><p>{escape(facts)}</p>{list_html(notes)}"
    return f'<section id="verdict" class="{kind}">{content}</section>'


def write_page(path: PathLike, title: str, verdict: str, sections: Iterable[tuple[str, str]]) -> None:
    path, title = writable(path), escape(title)
    viewport = '<meta name="viewport" content="width=device-width, initial-scale=1">'
    head = f'<meta charset="utf-8">{viewport}<title>{title}</title><style>{_STYLE}</style>'
    body = f"<h1>{title}</h1>{verdict}" + "".join(f"<h2>{escape(name)}</h2>{content}" for name, content in sections)
    with replacing(path) as scratch:
        scratch.write_text(f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>', "utf-8")

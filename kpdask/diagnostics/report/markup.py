"""HTML elements. Text is escaped unless it is already `Html`."""

import html
from collections.abc import Iterable, Sequence

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff; max-width: 1080px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 1.8em; border-bottom: 1px solid #d5d9dd }
p, ul { max-width: 52em } img { width: 100% } figure { margin: 1.2em 0 }
figcaption, .quiet { color: #515b64 } figcaption { margin-bottom: .3em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2em 1.4em .2em 0; border-bottom: 1px solid #e4e6e8 }
details td:first-child { min-width: 12em } summary { cursor: pointer }
.verdict { border-left: 6px solid; padding: .4em 1.2em; margin: 1.2em 0 } .verdict h3 { margin: .5em 0 }
.good { border-color: #2e7d32; background: #f0f7f0 } .fair { border-color: #e69500; background: #fff8e8 }
.poor { border-color: #c62828; background: #fdf0f0 }
.bar { display: flex; height: 14px }
.key { display: inline-block; width: .8em; height: .8em; margin-right: .4em }
.count { margin-right: 1.6em; white-space: nowrap; display: inline-block }
"""


class Html(str):
    """Markup that is safe as it stands."""


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, *content: object, **attributes: str) -> Html:
    """`class_` stands for `class`."""
    given = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name == "img":
        return Html(f"<{name}{given}>")
    return Html(f"<{name}{given}>{join(*content)}</{name}>")


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Html:
    head = tag("tr", *(tag("th", title) for title in header))
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", head, *body)


def document(title: str, body: Html) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"{tag('title', title)}<style>{STYLE}</style></head>{tag('body', body)}</html>\n"
    )

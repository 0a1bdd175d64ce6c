"""The page that every report is built on. Text is escaped unless it is `Html`, so a user's stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { margin: 2rem auto; padding: 0 1rem; max-width: 60rem; font: 15px/1.5 system-ui, sans-serif;
       background: #fff; color: #1c1c1c; overflow-wrap: break-word }
body.wide { max-width: 76rem }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .5rem }
h3 { font-size: 1rem; margin-bottom: .3rem }
img { max-width: 100% }
pre { background: #f5f5f5; padding: .6rem .8rem; white-space: pre-wrap }
summary { cursor: pointer }
details { margin: .5rem 0 }
table { border-collapse: collapse; margin: .5rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
thead th { border-bottom: 2px solid #999; vertical-align: bottom }
tbody th { max-width: 24rem; font-weight: 500 }
.scroll { overflow-x: auto }
.numbers td, .numbers thead th + th { text-align: right }
.numbers td { white-space: nowrap }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
.plots img { width: 100% }
.lead { font-size: 1.15rem }
.note { color: #555; max-width: 56rem }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .5rem .8rem }
.good { color: #00694d; white-space: nowrap }
.bad { color: #b03000; white-space: nowrap }
"""


class Html(str):
    """Markup that goes into a page as it is."""


def join(parts: Iterable[object], between: str = "") -> Html:
    texts = (part if isinstance(part, Html) else escape(str(part), quote=False) for part in parts)
    return Html(between.join(texts))


def tag(name: str, *content: object, kind: str = "", **attributes: str) -> Html:
    """An element with the CSS class `kind`."""
    attributes |= {"class": kind} if kind else {}
    start = "".join([name, *(f' {key}="{escape(value)}"' for key, value in attributes.items())])
    return Html(f"<{start}>" if name == "img" else f"<{start}>{join(content)}</{name}>")


def table(header: Sequence[object] | None, rows: Iterable[Sequence[object]], numbers: bool = False) -> Html:
    """The first cell of a row is its heading. With `numbers` the others stand to the right."""
    head = [tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))] if header else []
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in others))
        for first, *others in rows
    )
    inside = tag("table", *head, tag("tbody", join(body, "\n")), kind="numbers" if numbers else "")
    return tag("div", inside, kind="scroll")


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def data_url(media_type: str, text: str) -> str:
    return f"data:{media_type};base64,{b64encode(text.encode()).decode()}"


def picture(svg: str, description: str) -> Html:
    """As an image, in which a browser runs no script."""
    return tag("img", alt=description, src=data_url("image/svg+xml", svg))


def page(title: str, parts: Iterable[object], wide: bool = False) -> str:
    """A whole document, with `title` as its first heading."""
    body = tag("body", join([tag("h1", title), *parts], "\n"), kind="wide" if wide else "")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n{body}</html>\n"
    )

"""Render the reports from `sb3_vac/templates`. Every value is escaped, so a user's text stays text."""

from base64 import b64encode

import jinja2


def _data_url(text: str, media_type: str) -> str:
    return f"data:{media_type};base64,{b64encode(text.encode()).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("sb3_vac"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["data_url"] = _data_url


def render(template: str, **values: object) -> str:
    """Fill in a template.

    :param template: its file name, such as `"paper.html"`
    :param values: the names that the template uses; one that is missing is an error
    :return: a whole HTML document
    """
    return _TEMPLATES.get_template(template).render(values)

"""Render the docstrings' plain text as Markdown for the API reference."""

import re
from typing import Any

import griffe


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            prose, prompt, example = obj.docstring.value.partition(">>>")
            prose = "\n\n".join(map(_escape_stars, prose.split("\n\n")))
            obj.docstring.value = prose + (f"```pycon\n{prompt}{example}\n```" if prompt else "")

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Show a method that `overridable` decorates as the property that it is."""
        if func.parent and any(str(one.value) == "overridable" for one in func.decorators):
            attribute = griffe.Attribute(func.name, docstring=func.docstring)
            attribute.labels.add("property")
            func.parent.set_member(func.name, attribute)


def _escape_stars(paragraph: str) -> str:
    """Keep a star, as in g*, from starting emphasis. An indented formula is shown as typed."""
    return paragraph if paragraph.startswith("    ") else re.sub(r"(?<=\w)\*", r"\\*", paragraph)

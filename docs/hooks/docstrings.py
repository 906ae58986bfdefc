"""Render the docstrings' plain text as Markdown for the API reference."""

import re
from typing import Any

import griffe


class PlainText(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            prose, prompt, example = obj.docstring.value.partition(">>>")
            prose = re.sub(r"(?<=\w)\*", r"\\*", prose)  # as in g*, which is not emphasis
            obj.docstring.value = prose + (f"```pycon\n{prompt}{example}\n```" if prompt else "")

"""Turn each notebook into a page, `tutorials/NAME.md`, with the outputs that it has stored.

Nothing is executed. Notebooks and pages link to each other by their paths in the repository, such
as `../docs/risk.md` and `../notebooks/train.ipynb`, and those links are rewritten for the site.
"""

import base64
import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
_HOW_TO_RUN = (
    '\n\nTo run this page yourself, install jaxscore with `pip install ".[notebooks]"` in its '
    "clone, and then open it with `jupyter lab notebooks/{}`."
)


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    """Add a page for each notebook, and a file for each of its pictures."""
    for path in sorted(_NOTEBOOKS.glob("*.ipynb")):
        for name, content in _page_and_pictures(path).items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point a page's links to notebooks at their pages."""
    return re.sub(r"\]\(((?:\.\./)*)\.\./notebooks/(\w+)\.ipynb", r"](\1tutorials/\2.md", markdown)


def _page_and_pictures(path: Path) -> dict[str, str | bytes]:
    """Return the contents of the notebook's page and pictures, by their file names."""
    parts, pictures = [], dict[str, str | bytes]()
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            source = re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", source)
            parts.append(source.replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            if picture := output.get("data", {}).get("image/png"):
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(picture))
                parts.append(f"![The picture that the code above draws]({name})")
            else:
                text = "".join(output.get("text") or output["data"]["text/plain"])
                parts.append(f"```{{.text .output .no-copy}}\n{text.rstrip()}\n```")
    parts[0] += _HOW_TO_RUN.format(path.name)
    return {f"{path.stem}.md": "\n\n".join(parts), **pictures}

"""For MkDocs: brings in the pages that stand outside this folder, and mends the links to them."""

from pathlib import Path
from typing import Any

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


@event_priority(100)  # Before the plugin that renders the notebooks.
def on_files(files: Files, config: Any) -> Files:
    for path in *ROOT.glob("*.md"), *ROOT.glob("notebooks/*.ipynb"):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, False))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](docs/", "](").replace("](../", "](")

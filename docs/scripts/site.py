"""Adapt the repository's Markdown to the site, as hooks of MkDocs.

The pages link to each other as files, so that they read well in the repository. These hooks bring
in the files outside docs/, redirect the links, and add the docstrings to the API page.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_PAGES = {  # from a path in the repository to one in the site
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "linfbp_triton/weights/README.md": "model-card.md",
    "examples/README.md": "examples/README.md",
}
_EXAMPLES = (path for ending in ("py", "toml") for path in ROOT.glob(f"examples/*.{ending}"))
_LISTINGS = ["LICENSE", "CITATION.cff", *(f"examples/{path.name}" for path in _EXAMPLES)]
_SITE_PATHS = _PAGES | {path: f"{path}.md" for path in _LISTINGS}
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", "": "text"}
_LOCAL_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_NAME_IN_TABLE = re.compile(r"^\| `([\w.]+)` ", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, site_path in _SITE_PATHS.items():
        text = (ROOT / path).read_text(encoding="utf-8")
        if path in _LISTINGS:
            text = f"# {path}\n\n````{_LANGUAGES[Path(path).suffix]}\n{text}````\n"
        files.append(File.generated(config, site_path, content=text))
    return files


def _with_site_links(markdown: str, site_path: str) -> str:
    origins = {new: old for old, new in _PAGES.items()}
    folder = posixpath.dirname(origins.get(site_path, f"docs/{site_path}"))

    def redirected(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        if not (ROOT / target).exists():
            raise FileNotFoundError(f"{site_path} links to {target}, which does not exist")
        moved = _SITE_PATHS.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(moved, posixpath.dirname(site_path) or ".")

    return _LOCAL_LINK.sub(redirected, markdown)


def _with_docstrings(section: str) -> str:
    """Follow a section's table of names with their docstrings, and link each name to its own."""
    if "\n| Name |" not in section:
        return section
    entries = "".join(f"::: linfbp_triton.{name}\n\n" for name in _NAME_IN_TABLE.findall(section))
    return _NAME_IN_TABLE.sub(r"| [`\1`][linfbp_triton.\1] ", section) + entries


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    site_path = page.file.src_uri
    if site_path.removesuffix(".md") in _LISTINGS:
        return markdown
    if site_path == "api.md":
        markdown = "".join(map(_with_docstrings, re.split(r"(?m)^(?=## )", markdown)))
    return _with_site_links(markdown, site_path)

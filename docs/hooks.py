"""Makes a site of pages that were written for a git host, so that nothing is kept twice and nothing is fetched."""

import html
import json
import os
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
# A fenced block, which is passed over, or the target of a link to a file.
LINK = re.compile(r"^(`{3,}).*?^\1$|(?<=\]\()(?P<path>[^:)#\s]+)(?=[)#])", re.DOTALL | re.MULTILINE)
NAME = re.compile(r"`mf\.([\w.]+)`")


def topics() -> dict[str, list[str]]:
    """Return the names under each heading of reference.md."""
    sections = re.split(r"^## ", (DOCS / "reference.md").read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    return {section.partition("\n")[0]: NAME.findall(section) for section in sections}


def topic_page(title: str) -> str:
    """Return where a topic's page lies."""
    return f"reference/{title.lower().replace(' ', '_')}.md"


def on_config(config: MkDocsConfig) -> None:
    """List the topics' pages in the navigation, after reference.md."""
    next(entry["Reference"] for entry in config.nav if "Reference" in entry).extend(map(topic_page, topics()))


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README as the home page, a page for each topic, and one for each file outside docs/ that is linked to."""

    def add(uri: str, text: str, inclusion: InclusionLevel = InclusionLevel.INCLUDED) -> None:
        files.append(File.generated(config, uri, content=text, inclusion=inclusion))

    def page_of(path: Path) -> str:
        if path == ROOT / "README.md":
            return "index.md"
        if path.is_relative_to(DOCS) and path.suffix in (".md", ".png"):
            return path.relative_to(DOCS).as_posix()
        if not (path.is_relative_to(ROOT) and path.exists()):
            raise PluginError(f"A page links to {path}, which is not in the repository.")
        name = path.relative_to(ROOT).as_posix()
        if files.get_file_from_path(uri := f"source/{name.lstrip('.')}.md") is None:
            if path.is_dir():
                listed = "".join(f"- [`{x.name}`]({x.name})\n" for x in sorted(path.iterdir()) if x.is_file())
                body = relinked(listed, path, uri)
            else:
                body = f"``````{path.suffix[1:] or 'text'}\n{path.read_text(encoding='utf-8')}``````\n"
            add(uri, f"---\nsearch: {{exclude: true}}\n---\n# {name}\n\n{body}", InclusionLevel.NOT_IN_NAV)
        return uri

    def relinked(text: str, folder: Path, uri: str) -> str:
        def target(match: re.Match[str]) -> str:
            if not match["path"]:
                return match[0]
            return posixpath.relpath(page_of(Path(os.path.normpath(folder / match["path"]))), posixpath.dirname(uri))

        return LINK.sub(target, text)

    for file in files.documentation_pages():
        file.content_string = relinked(file.content_string, (DOCS / file.src_uri).parent, file.src_uri)
    add("index.md", relinked((ROOT / "README.md").read_text(encoding="utf-8"), ROOT, "index.md"))
    package = griffe.load("mfoml_torch", search_paths=[ROOT], allow_inspection=False)
    for title, names in topics().items():
        add(topic_page(title), f"# {title}\n\n" + "".join(entries(package, name) for name in names))
    add("assets/iframe-worker.js", search_from_files(files))


def entries(package: griffe.Module, name: str) -> str:
    """Return the directive that renders a public name, and after a namespace's those of its members."""
    options = {"heading": f"mf.{name}", "toc_label": f"mf.{name}"}
    members = package[name].exports if name in package.members and package[name].is_module else None
    text = f"::: mfoml_torch.{name}\n    options: {json.dumps(options | ({'members': False} if members else {}))}\n\n"
    return text + "".join(entries(package, f"{name}.{member}") for member in members or ())


def search_from_files(files: Files) -> str:
    """Return a script that starts the search from its source, since a page opened as a file may load no worker."""
    worker = next(file for file in files if re.fullmatch(r"assets/javascripts/workers/search\..*\.js", file.src_uri))
    address = f"URL.createObjectURL(new Blob([{json.dumps(worker.content_string)}]))"
    return (
        f'if (location.protocol === "file:") Worker = class extends Worker {{ constructor() {{ super({address}) }} }}\n'
    )


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Link the names of reference.md to their entries, and set the formulas that stand alone."""
    if page.file.src_uri == "reference.md":
        markdown = NAME.sub(r"[\g<0>][mfoml_torch.\1]", markdown)
    formula = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
    return formula.sub(lambda match: f"<div>{convert(match[1].strip(), display='block')}</div>", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Set the formulas within a line. Browsers draw MathML by themselves."""
    return re.sub(r'<span class="arithmatex">\\\((.*?)\\\)</span>', lambda x: convert(html.unescape(x[1])), content)

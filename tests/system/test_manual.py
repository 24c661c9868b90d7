"""Every page, heading, source file and function that the manual names exists."""
import re

import pytest

from support.environment import TOP

PAGES = [TOP / "README.md", *sorted((TOP / "doc").rglob("*.md"))]
FOLDERS = ["backing", "capture", "classifier", "common", "initiator-tools", "target"]
# Names that belong to other programs, or to the reader's own files.
FOREIGN = {"syncfs", "traces/", "captures/"}
SOURCE_PATH = re.compile(
    r"(?!build/|tests/bin/|.*NAME)[a-z][\w./-]*(/|\.[ch]|\.py)|scripts/[\w/-]+")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(TOP)))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", prose(page), re.M)}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.fixture(scope="module")
def sources():
    return [path for folder in [*FOLDERS, "doc", "scripts", "tests"]
            for path in [TOP / folder, *(TOP / folder).rglob("*")]]


@pytest.fixture(scope="module")
def identifiers(sources):
    return {word for path in sources if path.suffix in (".c", ".h")
            for word in re.findall(r"\w+", path.read_text())}


@every_page
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https://)([^)\s]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@every_page
def test_source_paths_exist(page, sources):
    known = [f"{path}/" if path.is_dir() else str(path) for path in sources]
    named = set(filter(SOURCE_PATH.fullmatch, re.findall(r"`([^`]+)`", prose(page)))) - FOREIGN
    assert {name for name in named if not any(path.endswith(f"/{name}") for path in known)} == set()


@every_page
def test_functions_and_step_tables_exist(page, identifiers):
    named = set(re.findall(r"`(\w+(?=\(\)`)|\w+_steps(?=`))", prose(page)))
    assert named - FOREIGN - identifiers == set()

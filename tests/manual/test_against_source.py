"""The manual against the source: folders, links, symbols and public names."""

import re
import tomllib
from importlib import import_module
from operator import attrgetter
from urllib.parse import unquote

import pytest
from manual import FIGURES, PAGES, name_of, tokens_of
from paths import ROOT

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, NRGSolver

PUBLIC = ["solver", "dmft", "interfaces", "interfaces.triqs", "interfaces.solid_dmft"]


def text_of(name):
    return (ROOT / name).read_text("utf-8")


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


@pytest.mark.parametrize("package", ["core", "solver", "dmft", "interfaces"])
def test_the_layout_has_every_folder(package):
    folders = {file.parent.name for file in (ROOT / package).glob("*/__init__.py")}
    table = text_of("CONTRIBUTING.md").partition(f"| In `{package}/` |")[2].partition("\n\n")[0]
    listed = {name for row in table.splitlines()[2:] for name in quoted(row.split("|")[1])}
    assert {name.removesuffix("/") for name in listed if name.endswith("/")} == folders
    assert [name for name in listed if not (ROOT / package / name).exists()] == []


def links_of(page):
    parts = [part for token in tokens_of(page) for part in token.children or ()]
    targets = [part.attrs.get("href") or part.attrs.get("src") for part in parts]
    return [unquote(target) for target in targets if target and "://" not in target]


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_named_paths_hold_in_the_repository(page):
    broken = []
    for link in links_of(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            target.suffix == ".md" and anchor not in ["", *anchors_of(target)]
        ):
            broken.append(link)
    ours = r"(core|solver|dmft|interfaces|tests|tools|benchmarks|examples|docs)/[\w./-]*"
    paths = [name for name in quoted(page.read_text("utf-8")) if re.fullmatch(ours, name)]
    assert broken + [name for name in paths if not (ROOT / name).exists()] == []


def test_the_readme_leads_to_every_page_and_every_picture_is_shown():
    def reached(pages):
        return {(p.parent / link.split("#")[0]).resolve() for p in pages for link in links_of(p)}

    assert {*PAGES} - reached([ROOT / "README.md"]) == {ROOT / "README.md"}
    assert {*FIGURES.iterdir()} - reached(PAGES) == set()


def test_the_method_links_to_every_function_of_the_teaching_nrg():
    lines = enumerate(text_of("examples/teaching_nrg.py").splitlines(), 1)
    functions = {m[1]: str(number) for number, line in lines if (m := re.match(r"def (\w+)", line))}
    links = re.findall(r"\[`(\w+)`\]\(\S+teaching_nrg.py#L(\d+)\)", text_of("docs/method.md"))
    assert dict(links) == functions


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_every_symbol_of_the_method_is_an_attribute():
    solver = NRGSolver(Anderson(1), 0.2, Lambda=6, n_z=2, n_keep=30, workers=1)
    solution = DMFT(Bethe(), solver, mu=0.5, max_iterations=1).run()
    result, bath = solution.impurity, solution.impurity.hybridization
    objects = {"model": solver.model, "bath": bath, "result": result, "solution": solution}
    objects |= {"chain": solver.wilson_chain(bath)[0], "matsubara": result.matsubara(1)}
    table = text_of("docs/method.md").partition("## From symbols")[2].partition("\n## ")[0]
    table = table.replace("solver.wilson_chain(bath)[0]", "chain")
    names = quoted(table.replace("result.matsubara(count)", "matsubara"))
    assert len(names) > 20
    for name in names:
        owner, path, key = re.match(r'(\w+)\.([\w.]+)(?:\["(\w+)"\])?', name).groups()
        value = attrgetter(path)(objects[owner])
        assert key is None or key in value


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_is_in_the_reference_with_a_docstring(package):
    module = import_module(f"adanrg.{package}")
    page = text_of(f"docs/api/{package.partition('.')[0]}.md")
    assert [name for name in module.__all__ if f"- [`adanrg.{package}.{name}`]" not in page] == []
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_the_changelog_begins_with_this_version():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    assert re.search(r"(?m)^## (.*)", text_of("CHANGELOG.md"))[1] == version
    assert f"adanrg {version}" in text_of("docs/convergence.md")

"""Every example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
from study import stand_in

from sionna_ddsp import cli
from sionna_ddsp.nr import grants
from sionna_ddsp.study import figures, startup

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted(ROOT.glob("sionna_ddsp/**/*.py"))
    if ">>>" in file.read_text()
]


def blocks(page, *languages):
    found = re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```", page.read_text("utf-8"))
    return [(language, text) for language, text in found if language in languages or not languages]


def commands(page):
    """The arguments of each `sionna-ddsp` command in a page's blocks."""
    text = "".join(text for _, text in blocks(page, "sh")).replace("\\\n", "")
    return [shlex.split(line, True) for line in re.findall(r"(?m)^sionna-ddsp (.*)", text)]


def each_page(has):
    pages = [page for page in PAGES if has(page)]
    return pytest.mark.parametrize("page", pages, ids=[str(p.relative_to(ROOT)) for p in pages])


@pytest.fixture
def shortened(monkeypatch, tmp_path):
    """A command that simulates one frame for each receiver, and makes up the rest of a study."""
    real, save = startup.simulate, figures.save

    def command(*arguments, bler=lambda settings, choice, snr_db: 0.1 * 10 ** (10 - snr_db)):
        def simulate(settings, choice, snr_db, num_frames, seed, **keywords):
            if choice.receiver.name not in seen:
                seen.add(choice.receiver.name)
                real(settings, choice, snr_db, 1, seed, **keywords)
            frames = stand_in.waterfall(bler)(settings, choice, snr_db, num_frames, seed)
            return frames | {"information": frames["bits"] - frames["bit_errors"]}

        seen = set()
        monkeypatch.setattr(startup, "simulate", simulate)
        monkeypatch.setattr(figures, "save", save if arguments[0] == "plot" else lambda *_: [])
        assert cli.main(arguments) == 0, arguments

    monkeypatch.chdir(tmp_path)
    Path("experiments").symlink_to(ROOT / "experiments")
    return command


def test_no_block_is_in_a_language_that_the_tests_pass_over():
    languages = {language for page in PAGES for language, _ in blocks(page)}
    assert languages <= {"python", "sh", "toml", "text"}


def test_the_files_that_the_docs_and_the_source_name_exist():
    named = set()
    for file in [*PAGES, ROOT / "CONTRIBUTING.md", *ROOT.glob("sionna_ddsp/**/*.py")]:
        text = file.read_text("utf-8")
        named |= set(re.findall(r"\b(?:docs|experiments|tests)/[\w/.-]+\.(?:md|py|toml)", text))
        named |= {f"{m.replace('.', '/')}.py" for m in re.findall(r"-m (experiments[\w.]+)", text)}
    assert len(named) > 20 and not [name for name in named if not (ROOT / name).exists()]


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed


@pytest.mark.docs
@each_page(lambda page: blocks(page, "python"))
def test_programs(page, compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for _, text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), namespace)


@pytest.mark.docs
@pytest.mark.one_framework
@each_page(commands)
def test_commands_with_shortened_studies(page, shortened):
    for arguments in commands(page):
        shortened(*arguments)


@pytest.mark.docs
@pytest.mark.one_framework
@each_page(lambda page: blocks(page, "toml"))
def test_grants_and_shortened_scenarios(page, shortened):
    for _, text in blocks(page, "toml"):
        Path("example.toml").write_text(text, "utf-8")
        if "[[grant]]" in text:
            grants.read("example.toml")
        else:
            shortened("run", "example.toml", bler=lambda *_: 1)  # which soon meets any rule


@pytest.mark.docs
def test_the_notebook(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "docs" / "ici.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    text = "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])
    )
    without, with_ici, *_, mended = map(float, re.findall(r"BER (\d\.\d+)", text))
    assert with_ici > 2 * without and mended < with_ici / 2

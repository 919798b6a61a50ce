"""What users' programs rely on. A line of data/public.txt may be added, but never changed."""

import inspect
import re
from pathlib import Path

import typer

import sionna_ddsp as ddsp
from sionna_ddsp import cli, link, nr, plotting, study

PINNED = Path(__file__).parent / "data" / "public.txt"
MODULES = (ddsp, link, nr, study, plotting)
METHODS = (
    "call paths estimate detect fraction length length_rate draw_paths from_csv to_csv from_file "
    "select snr_at plot write_csv write_bler_tables soft_decoder draw"
)


def parameters(name, function):
    """One line for each parameter, so that a new option changes no pinned line."""
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            where = "keyword" if p.kind == p.KEYWORD_ONLY else f"#{place}"
            yield f"{name} {where} {p.name}" + (
                f"={p.default!r}" if p.default is not p.empty else ""
            )


def exported(module):
    return getattr(module, "__all__", [name for name in vars(module) if name.startswith("plot_")])


def surface():
    for module in MODULES:
        for name in exported(module):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(value, dict):
                yield from (f"{path} {key}" for key in value)
            elif value is study.Scenario:
                yield from (f"{path} {key}" for key in value.model_fields)
            else:
                yield from parameters(path, value.__init__ if hasattr(value, "call") else value)
            for method in METHODS.split():
                if callable(getattr(value, method, None)):
                    yield from parameters(f"{path}.{method}", getattr(value, method))
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield from (f"sionna-ddsp {name} {flag}" for p in command.params for flag in p.opts)


def test_the_public_surface_is_the_pinned_one():
    now, pinned = set(surface()), set(PINNED.read_text().splitlines())
    optional = {line.partition("=")[0] for line in now}  # a parameter may gain a default
    assert not pinned - now - optional, "these were public, and users' programs may rely on them"
    assert not now - pinned, "these are new: if they are to stay for ever, add them to public.txt"


def test_the_api_page_says_when_to_use_each_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"(?m)^\| `([\w.]+)` \|", page))
    names = {f"{module.__name__}.{name}" for module in MODULES for name in exported(module)}
    assert listed == {name.removeprefix("sionna_ddsp.") for name in names}

"""The `sionna-ddsp` command: arguments and printing. It imports late, so that --help is quick."""

import io
import os
import sys
import tomllib
import warnings
from collections.abc import Callable, Sequence
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from sionna_ddsp import study
from sionna_ddsp.link.receivers import RECEIVERS
from sionna_ddsp.nr import commands
from sionna_ddsp.settings import units
from sionna_ddsp.settings.keys import KEYS, flags, template
from sionna_ddsp.study import console, examples
from sionna_ddsp.study.rows import CHOSEN

app = typer.Typer(
    help="Compare OFDM receivers on fast channels, and decode NR recordings, with Sionna.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_RECEIVERS = "\b\nReceivers:\n" + "\n".join(
    f"  {name:18} {row.description}" for name, row in RECEIVERS.items()
)

_Out = Annotated[
    Path | None, Option(help="The study's folder.  [default: results, or results-2 if taken]")
]
_Workers = Annotated[int | None, Option(help="Compute in this many processes.")]
_Scheduler = Annotated[str | None, Option(help="Join the Dask cluster at this address.")]
_Mix = Annotated[
    bool, Option("--mix-versions", help="Add batches even beside those of other code.")
]
_Rerun = Annotated[
    list[str] | None,
    Option(help="Simulate this receiver's rows again, and keep the others.", metavar="LABEL"),
]
_Where = Annotated[
    list[str] | None,
    Option(help="Keep rows with COLUMN=VALUE, as in speed_kmh=500. Repeat it for more values."),
]
_Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]


def _with_link_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of a link, which arrive in its `**keys`."""
    options: dict[str, Any] = {}
    for key, setting in KEYS.items():
        best = " Or best." * (key in CHOSEN)
        text = f"{setting.help}{best}  [default: {setting.typed}]"
        if setting.is_switch:
            options[key] = Annotated[bool | None, Option(*flags(key), help=text)]
        else:
            options[key] = Annotated[str | None, Option(*flags(key), help=text, metavar="VALUE")]
    seed = Option(help="The same seed gives the same numbers.  [default: 1]", metavar="VALUE")
    options["seed"] = Annotated[str | None, seed]
    *own, _ = signature(command).parameters.values()
    shared = [
        Parameter(key, Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=annotation)
        for key, annotation in options.items()
    ]
    command.__signature__ = signature(command).replace(parameters=shared + own)  # type: ignore[attr-defined]
    return command


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Show the versions in use.")] = False,
) -> None:
    if version:
        from sionna_ddsp.study import provenance

        print(", ".join(f"{name} {number}" for name, number in provenance.current().items()))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command(epilog=_RECEIVERS)
@_with_link_options
def compare(
    receivers: Annotated[
        str | None, Option(help="Names from the list below, or module:object.")
    ] = None,
    frames: Annotated[
        str | None,
        Option(help="Frames for each point, or the most for a search.  [default: 32]", metavar="N"),
    ] = None,
    target_bler: Annotated[
        str | None,
        Option(help="Search for the SNR that gives this BLER, as in 0.1,0.01.", metavar="VALUE"),
    ] = None,
    snr_width: Annotated[
        str | None,
        Option(help="Width of that SNR's 95% interval, in dB.  [default: 0.4]", metavar="VALUE"),
    ] = None,
    memory: Annotated[str, Option(help="Budget for one batch.", metavar="SIZE")] = "2GB",
    out: _Out = None,
    workers: _Workers = None,
    scheduler: _Scheduler = None,
    overwrite: _Overwrite = False,
    mix_versions: _Mix = False,
    rerun: _Rerun = None,
    **keys: Any,
) -> None:
    """Compare receivers on one link: a table, a plot and results.csv.

    Each option of the link also takes a list a,b,c or a range start:stop:step.
    """
    if target_bler is None:
        console.refuse_unused_options("without --target-bler", snr_width=snr_width)
    rules = {"frames": frames, "snr_width": snr_width}
    stop = {rule: value for rule, value in rules.items() if value is not None}
    keys |= {"receivers": receivers, "target_bler": target_bler}
    options = {"overwrite": overwrite, "mix_versions": mix_versions, "rerun": rerun or ()}
    scenario = _scenario(keys, stop=stop, memory=memory)
    console.run_study(scenario, out, workers=workers, scheduler=scheduler, **options)


@app.command()
def run(
    scenario: Annotated[Path, Argument(help="A TOML file, as `init` writes it, or a study.json.")],
    out: _Out = None,
    workers: _Workers = None,
    scheduler: _Scheduler = None,
    overwrite: _Overwrite = False,
    mix_versions: _Mix = False,
    rerun: _Rerun = None,
) -> None:
    """Run a scenario file, or go on where it stopped."""
    from sionna_ddsp.study import runner

    loaded = runner.load_scenario(scenario)
    options = {"overwrite": overwrite, "mix_versions": mix_versions, "rerun": rerun or ()}
    console.run_study(loaded, out, workers=workers, scheduler=scheduler, **options)


@app.command()
def example(
    name: Annotated[str | None, Argument(help="Left out, the examples are listed.")] = None,
    copy: Annotated[
        Path | None, Option(help="Write its scenario to this file, and run nothing.")
    ] = None,
    out: Annotated[Path | None, Option(help="The study's folder.  [default: results-NAME]")] = None,
    workers: _Workers = None,
    overwrite: _Overwrite = False,
) -> None:
    """List the example scenarios, run one, or copy it for editing."""
    if name is None:
        if copy or out or overwrite or workers is not None:
            raise ValueError(f"Name an example: {', '.join(examples.summaries())}.")
        for known, summary in examples.summaries().items():
            print(f"{known:14} {summary}")
        print("Run one with: sionna-ddsp example NAME. To edit it, add --copy FILE.")
        return
    file = examples.file(name)
    if copy:
        console.refuse_unused_options("with --copy, which runs nothing", out=out, workers=workers)
        console.write_scenario(
            copy / file.name if copy.is_dir() else copy, file.read_text("utf-8"), overwrite
        )
    else:
        loaded = study.Scenario.from_file(file)
        console.run_study(loaded, out, f"results-{file.stem}", workers=workers, overwrite=overwrite)


@app.command()
def init(
    file: Annotated[Path, Argument(help="The scenario file to write.")],
    overwrite: _Overwrite = False,
) -> None:
    """Write a commented scenario to start from."""
    text = Path(study.__file__).with_name("template.toml").read_text("utf-8")
    others = template(without=set(tomllib.loads(text)))
    console.write_scenario(file, text.replace("# OTHER KEYS", others), overwrite)


@app.command()
def plot(
    folder: Annotated[Path, Argument(help="The folder of a study, finished or not.")],
    metric: Annotated[
        str | None,
        Option(
            help="Any of ber, bler, throughput, goodput, goodput_mbps, throughput_share, "
            "nmse_db, papr_db, llr_calibration; or required_snr."
        ),
    ] = None,
    x: Annotated[str | None, Option("--x", help="The swept column along the x axis.")] = None,
    where: _Where = None,
    out: Annotated[
        Path | None,
        Option(help="The file to write, as in fig.svg.  [default: PNG and PDF, in the folder]"),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also replace files whose names derive from --out.")
    ] = False,
) -> None:
    """Draw stored results again."""
    from sionna_ddsp.study import figures

    conditions = _conditions(where)
    results, metrics = study.Results(folder), metric.split(",") if metric else []
    # Other views get names of their own, and leave the study's figure alone.
    view = "-".join([*metrics, *([f"vs-{x}"] if x else []), *(where or [])])
    name = "".join(c if c.isalnum() or c in "-_." else "-" for c in view) or "results"
    if out is None:
        console.refuse_unused_options("without --out", overwrite=overwrite)
        console.print_written_files(figures.save(results, metrics, x, conditions, folder / name))
        return
    stem, suffixes = out / name if out.is_dir() else out, [".png", ".pdf"]
    if out.suffix and not out.is_dir():
        figures.check_image_suffix(out)
        stem, suffixes = out.with_suffix(""), [out.suffix]
    pages = {
        stem.with_name(stem.name + figures.get_page_suffix(index) + suffix): figure
        for index, figure in enumerate(figures.draw_pages(results, metrics, x, conditions))
        for suffix in suffixes
    }
    for file in pages:
        console.refuse_to_replace(file, overwrite or file == out)
    console.print_written_files(
        [figures.write_file(figure, file) for file, figure in pages.items()]
    )


@app.command()
def export(
    folder: Annotated[Path, Argument(help="The folder of a study of NR slots.")],
    file: Annotated[Path, Argument(help="The JSON file to write.")],
    where: _Where = None,
    overwrite: _Overwrite = False,
) -> None:
    """Write one receiver's BLER tables for sionna.sys.PHYAbstraction."""
    console.refuse_to_replace(file, overwrite)
    study.Results(folder).write_bler_tables(file, **_conditions(where))
    console.print_written_files([file])


@app.command()
@_with_link_options
def inspect(
    receivers: Annotated[
        str, Option("--receiver", "--receivers", help="The receiver whose work is shown.")
    ] = "fractional+imfc",
    out: Annotated[Path | None, Option(help="[default: frame.png, or frame-2.png]")] = None,
    overwrite: _Overwrite = False,
    **keys: Any,
) -> None:
    """Draw one frame: grid, delay-Doppler map and constellations.

    The SNR is 20 dB unless it is given.
    """
    if keys["snr"] is None and keys["ebno"] is None:
        keys["snr"] = "20"
    scenario = _scenario(keys | {"receivers": receivers})
    from sionna_ddsp.study import inspection

    if out is None:
        console.refuse_unused_options("without --out", overwrite=overwrite)
        out = next(
            file for file in console.generate_numbered_paths("frame", ".png") if not file.exists()
        )
    elif not out.suffix:
        out = out / "frame.png"
    console.refuse_to_replace(out, overwrite)
    inspection.save(scenario, out)
    console.print_written_files([out])


app.command()(commands.decode)
app.command()(commands.record)


def _scenario(typed: dict[str, Any], **more: Any) -> Any:
    keys = {key: value for key, value in typed.items() if value is not None}
    for key, value in keys.items():
        if isinstance(value, str) and key != "seed" and not os.path.isfile(value):
            keys[key] = units.split_list(value)
    return study.Scenario(**keys, **more)


def _conditions(where: list[str] | None) -> dict[str, Any]:
    conditions: dict[str, list[str]] = {}
    for item in where or []:
        column, separator, value = item.partition("=")
        if not separator:
            raise ValueError("--where takes COLUMN=VALUE, as in --where speed_kmh=500.")
        conditions.setdefault(column, []).append(value)
    return {name: values if len(values) > 1 else values[0] for name, values in conditions.items()}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. SIONNA_DDSP_DEBUG=1 shows tracebacks."""
    debug = os.environ.get("SIONNA_DDSP_DEBUG", "0") not in ("", "0")
    if not debug:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A label may not fit the terminal's code page.
    seen: set[str] = set()

    def show_once(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            console.print_message("Warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        try:
            return app(arguments, prog_name="sionna-ddsp", standalone_mode=False) or 0
        except Exception as error:
            if hasattr(error, "format_message"):  # Typer's errors of usage.
                console.print_message("Error", f"{error.format_message()} See --help.")
                return 2
            if debug or not isinstance(
                error, ValueError | OSError | MemoryError | FloatingPointError
            ):
                raise
            console.print_message("Error", error)
            return 1

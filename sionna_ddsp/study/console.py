"""What the commands share: output paths, refusals and printing. It imports late, for --help."""

import itertools
import shlex
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sionna_ddsp.study.files import write_atomically


def refuse_unused_options(reason: str, **options: Any) -> None:
    """Raise a ValueError for any of `options` that was given. `reason` ends its sentence."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} has no effect {reason}. Leave it out.")


def write_scenario(file: Path, text: str, overwrite: bool) -> None:
    """Write a scenario file, and print the command that runs it."""
    refuse_to_replace(file, overwrite)
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, text.encode())
    command = shlex.join(["sionna-ddsp", "run", str(file), "--out", f"results-{file.stem}"])
    print(f"Wrote {file}. Run it with: {command}")


def run_study(scenario: Any, out: Path | None, stem: str = "results", /, **options: Any) -> None:
    """Run a study in `out`, or else in the first of `stem`, `stem-2`, ... that accepts it."""
    from sionna_ddsp.study import conclusion, figures, report, reuse, runner, store, tables

    if options["overwrite"] and out is None:
        # No directory is named, so only the study that this command repeats may be deleted.
        unused = (path for path in generate_numbered_paths(stem) if not path.exists())
        out = reuse.find_repeated_study(stem, scenario) or next(unused)
    for directory in [out] if out else generate_numbered_paths(stem):
        try:
            results = runner.run(scenario, directory, **options)
            break
        except store.FolderTakenError as error:
            if out:
                raise
            print_message("Trying the next folder", error)
        except (KeyboardInterrupt, OSError, ValueError, FloatingPointError) as error:
            note = (
                f"The finished batches are in {directory}, and the same command goes on from them."
            )
            if isinstance(error, KeyboardInterrupt):
                print_message("Interrupted", note)
            elif any(directory.glob("batches/*")):
                error.add_note(note)
            raise
    files = [directory / "results.csv", *figures.save(results)]
    if results.required_snr:
        files += [directory / "required_snr.csv", *figures.save(results, ["required_snr"])]
    files += filter(None, [report.write_report(results, files)])
    tables.show(results)
    print_written_files(files)
    for sentence in conclusion.sentences(results):
        print("\n" + textwrap.fill(sentence, 100, break_on_hyphens=False))


def generate_numbered_paths(stem: str, suffix: str = "") -> Iterator[Path]:
    """`stem`, `stem-2`, ..., each with `suffix`."""
    return (Path(f"{stem}-{n}{suffix}" if n > 1 else stem + suffix) for n in itertools.count(1))


def refuse_to_replace(file: Path, overwrite: bool) -> None:
    """Raise a ValueError if `file` exists, unless `overwrite` is true."""
    if file.exists() and not overwrite:
        raise ValueError(f"{file} exists. Give another name, or --overwrite to replace it.")


def print_written_files(files: list[Path]) -> None:
    """List the `files` on stdout."""
    print("Wrote " + ", ".join(map(str, files)))


def print_message(kind: str, message: object) -> None:
    """Print `message` and its notes on stderr, one line each."""
    lines = [f"{kind}: {message}", *getattr(message, "__notes__", [])]
    for line in lines:
        # A file's control characters must not reach the terminal.
        print("".join(c for c in " ".join(line.split()) if c.isprintable()), file=sys.stderr)

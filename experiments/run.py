"""Run studies: python -m experiments.run [STUDY ...] [--store].

A study is named TOPIC/NAME, or TOPIC for all in that folder. The same command resumes it.
"""

import argparse
import importlib
import json
import shutil
from pathlib import Path

from experiments import drift
from experiments.stored import HERE
from sionna_ddsp import study

STUDIES = sorted(f"{file.parent.name}/{file.stem}" for file in HERE.glob("*/*.toml"))


def run(name: str, out: Path, workers: int | None) -> None:
    """A script of the scenario's name takes over where one sweep cannot say it all."""
    if (HERE / f"{name}.py").exists():
        importlib.import_module(f"experiments.{name.replace('/', '.')}").run(out, workers)
    else:
        study.run(HERE / f"{name}.toml", out, workers=workers)


def store(name: str, out: Path) -> None:
    """Replace the stored tables, and record what computed them and a sample of it."""
    (HERE / name).mkdir(exist_ok=True)
    for file in (*out.glob("*.csv"), *out.glob("sample.json"), *out.glob("versions.json")):
        shutil.copy(file, HERE / name)
    records: list[dict] = []
    for manifest in sorted(out.rglob("study.json")):
        for record in study.Results(manifest.parent).computed_by:
            versions = {key: value for key, value in record.items() if key != "batches"}
            records += [versions] * (versions not in records)
    if records:
        (HERE / name / "versions.json").write_text(json.dumps(records, indent=1) + "\n")
        (HERE / name / "sample.json").write_text(json.dumps(drift.sample(name, out)) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="by default all, which takes hours")
    parser.add_argument("--out", type=Path, default=Path("results-experiments"))
    parser.add_argument("--workers", type=int, help="processes of a local Dask cluster")
    parser.add_argument("--store", action="store_true", help="replace the stored results")
    args, names = parser.parse_args(), []
    for asked in args.studies:
        found = [name for name in STUDIES if asked in (name, name.partition("/")[0])]
        names += found or parser.error(f"no study is called {asked}. Choose from {STUDIES}.")
    for name in names or STUDIES:
        print(name, flush=True)
        run(name, args.out / name, args.workers)
        if args.store:
            store(name, args.out / name)
    print("The results are in", args.out)


if __name__ == "__main__":
    main()

"""Running an experiment, alone or in a sweep."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pnpframe.core.errors import InputError, require
from pnpframe.experiments import benchmarks, records, tasks
from pnpframe.experiments.config import as_yaml, load
from pnpframe.fusion.solved import Progress
from pnpframe.io.saving import check_outputs, make_folder, staged
from pnpframe.registry.composing import chosen, expand_sweep

if TYPE_CHECKING:
    import pandas

_TASKS = {
    "fusion": tasks.fusion,
    "denoising": tasks.denoising,
    "speed": benchmarks.speed,
    "large-scene": benchmarks.large_scene,
}

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Outcome:
    """What an experiment found.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each run, or for each iteration of a traced one.
    failures : tuple of str
        One message for each run that failed.
    """

    table: pandas.DataFrame
    failures: tuple[str, ...]


def _claim(folder: Folder) -> list[Path]:
    """Make an empty folder, and return the folders that this created, innermost first."""
    if folder is None:
        return []
    place = Path(folder)
    require(not (place.is_dir() and any(place.iterdir())), f"{place} is not empty. Choose another output folder.")
    created = [path for path in (place, *place.parents) if not path.exists()]
    make_folder(place)
    check_outputs([place / "results.csv"], overwrite=False)
    return created


def run(
    overrides: Sequence[str], *, data: Folder = None, output: Folder = None, progress: Progress | None = None
) -> Outcome:
    """Run one experiment.

    Parameters
    ----------
    overrides : sequence of str
        ``"experiment=NAME"`` or ``"experiment=FILE.yaml"``, and then any config keys.
    data : path, optional
        Where the data files are. Default: where the config says. Failing that, a user's own data lie beside their
        experiment's file, and public data sets in ``$PNPFRAME_DATA``.
    output : path, optional
        An empty or new folder for the resolved config, the versions, the table and the plots.
    progress : callable, optional
        Called with a description and the share of the work that is done.
    """
    import pandas

    config, beside = load(overrides)
    listed = config["data"] and (beside or Path()) / str(config["data"])
    own = None if config["dataset"]["source"] else beside
    config["data"] = str(Path(data or listed or own or os.environ.get("PNPFRAME_DATA") or beside or ".").resolve())
    created = _claim(output)
    try:
        findings = _TASKS[config["task"]](config, progress or (lambda *_: None))
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise
    table = pandas.DataFrame(findings.rows)
    if output is not None:
        with staged(Path(output, "results.csv")) as scratch:
            scratch.with_name("config.yaml").write_text(as_yaml(config), "utf-8")
            scratch.with_name("versions.json").write_text(json.dumps(records.versions(), indent=1), "utf-8")
            records.write_table(table, scratch.parent)
            records.write_plots(table, config["plot"], ["variant", *config["grid"], "work", "against"], scratch.parent)
            records.write_gallery(findings.pictures, scratch.parent)
    failed = [
        f"{row['variant']} {row['status']}" for row in findings.rows if row.get("status", "").startswith("failed")
    ]
    return Outcome(table, tuple(failed))


def sweep(
    overrides: Sequence[str], *, data: Folder = None, output: Folder = None, progress: Progress | None = None
) -> Outcome:
    """Run an experiment for every combination of values. A run that fails does not stop the others.

    Parameters
    ----------
    overrides : sequence of str
        As for ``run``, with ``key=a,b,c`` for each key to sweep.
    data, progress
        As for ``run``.
    output : path, optional
        An empty or new folder. It gets the whole table, and a numbered folder for each run.
    """
    import pandas

    combinations = expand_sweep(overrides)
    swept = [
        word.partition("=")[0]
        for index, word in enumerate(combinations[0])
        if len({c[index] for c in combinations}) > 1
    ]
    _claim(output)
    tables: list[Any] = []
    failures: list[str] = []
    for index, combination in enumerate(combinations):

        def tell(description: str, done: float, index: int = index) -> None:
            if progress:
                progress(f"Run {index + 1} of {len(combinations)}: {description}", (index + done) / len(combinations))

        try:
            outcome = run(combination, data=data, output=output and Path(output, str(index)), progress=tell)
        except Exception as error:
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            outcome = Outcome(pandas.DataFrame([{"status": f"failed: {reason}"}]), (reason,))
        failures += [f"run {index} ({' '.join(combination)}): {failure}" for failure in outcome.failures]
        labels = {"run": index, **{key: chosen(combination, key) for key in swept}}
        tables.append(outcome.table.assign(**labels)[list(dict.fromkeys([*labels, *outcome.table]))])
        table = pandas.concat(tables, ignore_index=True)
        if output is not None:
            with staged(Path(output, "results.csv")) as scratch:
                records.write_table(table, scratch.parent)
    return Outcome(table, tuple(failures))

from argparse import Namespace
from pathlib import Path

from pnpframe.api.fusing import fuse
from pnpframe.api.inputs import files_of, listed
from pnpframe.api.saving import error_output, flags_output
from pnpframe.cli.first_run import compiling_ahead
from pnpframe.cli.output import print_fields, print_json, progress_bar
from pnpframe.core.errors import require
from pnpframe.io.saving import check_outputs, writer_for
from pnpframe.registry.plugins import formats


def run(options: Namespace) -> int:
    given = {key: getattr(options, key) for key in ("srf", "psf", "wavelengths", "mask", "extra_ms", "truth")}
    inputs = files_of(options.hs, options.ms, *(source for value in given.values() for source in listed(value)))
    _check_side_outputs(options, inputs)
    with progress_bar() as progress, compiling_ahead(options.overrides):
        result = fuse(
            options.hs,
            options.ms,
            overrides=options.overrides,
            output=options.output,
            overwrite=options.overwrite,
            progress=progress,
            bounds=options.bounds,
            **given,
        )
        if options.error:
            progress("Writing the error map", 0.99)
            result.save_error(options.error, overwrite=options.overwrite)
        if options.flags:
            progress("Writing the flags", 0.99)
            result.save_flags(options.flags, overwrite=options.overwrite)
        if options.report:
            from pnpframe.report import write_report

            progress("Writing the report", 0.99)
            write_report(result, options.report, overwrite=options.overwrite)
    if options.json:
        print_json(result.to_dict())
    else:
        written = filter(None, (options.output, options.error, options.flags, options.report))
        print_fields(result.summary() | {"wrote": " and ".join(written)})
    return 0


def _check_side_outputs(options: Namespace, inputs: list[Path]) -> None:
    """Before the fusion, which may be long."""
    if options.report:
        require(options.report.lower().endswith((".html", ".htm")), "The name of a report must end with .html.")
        check_outputs([Path(options.report)], options.overwrite, inputs)
    cube = Path(options.output)
    owners = dict.fromkeys((path.resolve() for path in writer_for(cube, formats()).outputs(cube)), "the result")
    for flag, what, checked in (("error", "the error map", error_output), ("flags", "the flags", flags_output)):
        if name := getattr(options, flag):
            output = checked(Path(name), options.overwrite, inputs)
            for path in output.format.outputs(output.path):
                owner = owners.setdefault(path.resolve(), what)
                require(
                    owner == what,
                    f"{what.capitalize()} and {owner} would both write {path}. Give --{flag} another name.",
                )

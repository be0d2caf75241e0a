from argparse import Namespace

from pnpframe.api.inspecting import info
from pnpframe.cli.output import print_fields, print_json
from pnpframe.fusion.uncertainty.sums import rounded


def _short(value: object) -> str:
    if isinstance(value, dict) and "rms" in value:
        return f"about {rounded(value['rms'])} RMS; interpolation would have {rounded(value['interpolation'])}"
    if isinstance(value, dict):
        return "stored in the file; --json shows it"
    if not isinstance(value, list):
        return "none" if value is None else str(value)
    items = [f"{item:.10g}" if isinstance(item, float) else str(item) for item in value]
    return ", ".join(items if len(items) <= 8 else [*items[:3], "...", f"{items[-1]} ({len(items)} in all)"])


def run(options: Namespace) -> int:
    fields = info(options.file)
    if options.json:
        print_json(fields)
    else:
        always = ("wavelengths", "crs", "nodata")
        print_fields({name: _short(value) for name, value in fields.items() if value or name in always})
    return 0

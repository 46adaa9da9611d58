"""The command `export-fit`."""

from pathlib import Path

import click

import vhbb_decorr
from vhbb_decorr.handover import FORMATS

_PATH = click.Path(path_type=Path)


@click.command("export-fit")
@click.argument("directory", metavar="DIR", type=_PATH)
@click.option("--name", metavar="NAME", help="The analysis. It may be left out if there is only one.")
@click.option("--format", type=click.Choice(list(FORMATS)), required=True, help="Whom the files are for.")
@click.option("--out", metavar="OUT", type=_PATH, required=True, help="The folder for the files.")
def export_fit(directory: Path, name: str | None, format: str, out: Path) -> None:
    """Write a fit for Combine, for RooFit or for HEPData."""
    main = vhbb_decorr.export_fit(directory, out, format=format, name=name)
    click.echo((out / f"README_{format}.txt").read_text(encoding="utf-8"))
    click.echo(f"Wrote {main}")

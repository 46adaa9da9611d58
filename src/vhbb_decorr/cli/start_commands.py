"""The commands to begin with."""

import shlex
from pathlib import Path

import click

import vhbb_decorr
from vhbb_decorr.cli import options
from vhbb_decorr.cli.calling import close


@click.command(cls=options.Command)
@click.option(
    "--out", metavar="DIR", type=options.PATH, default="vhbb-demo", show_default=True, help="The folder."
)
@options.workers
def demo(out: Path, workers: int | None) -> None:
    """Run the whole chain on the shipped sample."""
    vhbb_decorr.demo(out, workers=workers)
    close(out)
    click.echo("The sample is a test bed whose yields are not validated: these are no physics results.")


@click.command(cls=options.Command)
@options.directory
def init(directory: Path) -> None:
    """Write a config, fileset and fit config to start from."""
    config, fileset, fit_config = vhbb_decorr.init(directory)
    command = ["vhbb-decorr", "run", fileset, "--config", config, "--out", directory / "out"]
    click.echo(f"Wrote {config}, {fileset} and {fit_config}. They run as they are:")
    click.echo(f"  {shlex.join(map(str, command))}")

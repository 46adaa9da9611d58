"""The commands to begin with."""

import re
import shlex
from pathlib import Path
from typing import Any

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
    """Run the whole chain on the shipped sample.

    It compares cuts, a plain classifier, `mind` and `mind+quantile`, and writes DIR/report.html.
    """
    vhbb_decorr.demo(out, workers=workers)
    close(out)
    click.echo("The sample is a test bed whose yields are not validated: these are no physics results.")


@click.command(cls=options.Command)
@click.option(
    "--out", metavar="DIR", type=options.PATH, default="sample", show_default=True, help="The folder."
)
def sample(out: Path) -> None:
    """Copy the shipped NanoAOD sample, to try the other commands on."""
    click.echo(f"Fileset: {vhbb_decorr.copy_sample(out)}")


@click.command(cls=options.Command)
@options.directory
@click.argument("files", metavar="[FILES]...", nargs=-1)
@click.option("--signal", metavar="FILE...", multiple=True, help="The signal's files. Default: by name.")
@click.option("--data", metavar="FILE...", multiple=True, help="Collision data. Default: by name.")
@click.option("--mass", metavar="EXPR", help="The mass to protect and fit. Default: a guess.")
@click.option("--weight", metavar="EXPR", help="The weight of simulation. Default: a guess.")
@click.option("--event", metavar="BRANCH", help="The event number. Default: by name.")
@click.option("--tree", metavar="NAME", help="The tree to read, or a pattern such as 'DF_*/tree'.")
def init(directory: Path, files: tuple[str, ...], **given: Any) -> None:
    """Write a config and fileset for your files, or for the shipped sample.

    FILES are paths, globs, folders or FILE.root:TREE. It prints what it guessed, and overwrites nothing.
    """
    *first, last = config, fileset, *_ = vhbb_decorr.init(directory, files, **given)
    if len(first) == 1:  # the config opens with the guesses
        guesses = config.read_text(encoding="utf-8").partition("\n\n")[0]
        click.echo(re.sub(r"(?m)^# ", "", guesses) + "\n")
    command = ["vhbb-decorr", "run", fileset, "--config", config, "--out", directory / "out"]
    click.echo(f"Wrote {', '.join(map(str, first))} and {last}. They run as they are:")
    click.echo(f"  {shlex.join(map(str, command))}")

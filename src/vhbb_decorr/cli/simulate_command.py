"""The command that generates events."""

from pathlib import Path
from typing import Any

import click

import vhbb_decorr
from vhbb_decorr.cli import options


@click.command(cls=options.Command)
@options.out
@click.option(
    "--backend",
    type=click.Choice(["pythia", "madgraph"]),
    help="Pythia and a parametrised detector (the default), or the paper's MadGraph, Pythia and Delphes.",
)
@click.option(
    "--process", "processes", metavar="NAME...", multiple=True, help="ZH, WH, ZZ, WZ, ttbar, Zbb or Wbb."
)
@click.option(
    "--events", metavar="N", type=int, help="For each process. Default: 10000, or all of an LHE file."
)
@click.option("--seed", metavar="N", default=0, help="The same seed gives the same events. Default: 0.")
@click.option(
    "--lhe", metavar="FILE...", type=options.PATH, multiple=True, help="Les Houches events of V + bb."
)
@options.together(options.config, options.cluster)
def simulate(out: Path, **given: Any) -> None:
    """Generate samples, ready for `run`."""
    click.echo(f"Fileset: {vhbb_decorr.simulate(out, **given)}")

"""The command that fits."""

from pathlib import Path
from typing import Any

import click

from vhbb_decorr.cli import options
from vhbb_decorr.cli.calling import close, open_analysis


@click.command(cls=options.Command)
@options.together(options.directory, options.config, options.names, options.unblind)
@options.switch("--pulls", "Give the fitted parameters.")
@options.switch("--ranking", "Rank the parameters by their impact.")
@options.switch("--scan", "Scan the likelihood in the signal strength.")
@options.switch("--limit", "Set the upper limit on the signal strength.")
@options.switch("--postfit", "Plot the regions after the fit.")
def fit(directory: Path, **given: Any) -> None:
    """Fit the cut-based and the classifier regions with cabinetry."""
    open_analysis(directory, given).fit(**given)
    close(directory)

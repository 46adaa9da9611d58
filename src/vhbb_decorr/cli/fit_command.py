"""The command that fits."""

from pathlib import Path
from typing import Any

import click

from vhbb_decorr.cli import fit_flags, options
from vhbb_decorr.cli.calling import close, open_analysis

background = options.together(
    click.option(
        "--background",
        type=click.Choice(["simulation", "data", "pooled", "smooth"]),
        help="Add the fit NAME@data, NAME@pooled or NAME@smooth, whose background comes from the data.",
    ),
    click.option("--transfer-order", metavar="N", type=int, help="Its polynomial's order. Default: 1."),
    click.option(
        "--keep-template",
        "keep_templates",
        metavar="PROCESS...",
        multiple=True,
        callback=lambda _context, _option, names: names or None,
        help="Peaking backgrounds that keep their template in it.",
    ),
    click.option(
        "--closure", metavar="X", type=float, help="Its closure uncertainty in μ. Default: measured."
    ),
)


@click.command(cls=options.Command)
@options.together(
    options.directory, options.config, options.names, options.unblind, background, options.categories
)
@options.switch("--pulls", "Give the fitted parameters.")
@options.switch("--ranking", "Rank the parameters by their impact.")
@options.switch("--scan", "Scan the likelihood in the signal strength.")
@options.switch("--limit", "Set the upper limit on the signal strength.")
@options.switch("--postfit", "Plot the regions after the fit.")
@fit_flags.checks
@options.cluster
def fit(directory: Path, **given: Any) -> None:
    """Fit the cut-based and the classifier regions with cabinetry."""
    open_analysis(directory, given).fit(**given)
    close(directory)

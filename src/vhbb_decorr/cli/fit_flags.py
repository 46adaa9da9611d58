"""The options of `fit` that test the model."""

import click

from vhbb_decorr.cli import options

checks = options.together(
    options.switch("--minos", "Give the fitted parameters with MINOS errors."),
    click.option(
        "--inject",
        metavar="MU...",
        type=float,
        multiple=True,
        callback=lambda context, option, values: values or None,
        help="Fit pseudo-data with these signal strengths.",
    ),
    click.option(
        "--overflow",
        type=click.Choice(["fold", "drop"]),
        help="Fold events beyond the binning into the end bins, or drop them as cabinetry does.",
    ),
)

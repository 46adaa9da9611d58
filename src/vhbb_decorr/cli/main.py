"""The commands. Each is a thin call of the Python interface."""

from pathlib import Path
from typing import Any

import click

import vhbb_decorr
from vhbb_decorr.cli import fit_command, options, simulate_command, start_commands, table_commands
from vhbb_decorr.cli.calling import close, open_analysis
from vhbb_decorr.handover.command import export_fit


class _Group(click.Group):
    command_class = options.Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of an analysis

    def invoke(self, ctx: click.Context) -> Any:
        from vhbb_decorr.cli.terminal import session

        with session():
            return super().invoke(ctx)


@click.group("vhbb-decorr", cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(vhbb_decorr.__version__, prog_name="vhbb-decorr")
def main() -> None:
    """Train classifiers that leave the mass spectrum alone, and fit what they gain. Start with `demo`."""


main.add_command(start_commands.demo)
main.add_command(start_commands.sample)
main.add_command(start_commands.init)


@main.command()
@click.argument("fileset", type=options.PATH)
@options.together(options.out, options.config, options.training)
@click.option(
    "--model", metavar="PATH", type=options.PATH, help="Apply this saved model instead of training."
)
@options.together(
    options.categories, fit_command.background, options.unblind, options.cluster, options.reading
)
def run(fileset: Path, out: Path, **given: Any) -> None:
    """Select, train, score, fit and report."""
    open_analysis(out, given).run(fileset, **given)
    close(out)


@main.command()
@click.argument("fileset", type=options.PATH)
@options.together(options.out, options.config, options.cluster, options.reading)
def select(fileset: Path, out: Path, **given: Any) -> None:
    """Select events, and write the event table and the cutflow."""
    from vhbb_decorr.cli.closing import show_selection

    show_selection(out, open_analysis(out, given).select(fileset, **given))


@main.command()
@options.together(options.directory, options.config, options.training)
def train(directory: Path, **given: Any) -> None:
    """Train a classifier on the selected events."""
    model = open_analysis(directory, given).train(**given)
    click.echo(f"Model: {directory / 'models' / (given['name'] or model.info['method'])}")


@main.command()
@options.together(options.directory, options.config, options.names, options.categories, options.cluster)
@click.option("--friends", metavar="OUT", type=options.PATH, help="Write ROOT friend trees into this folder.")
def score(directory: Path, **given: Any) -> None:
    """Give each event its score and category."""
    for path in open_analysis(directory, given).score(**given).values():
        click.echo(f"Scores: {path}")
        if given["friends"]:
            click.echo(f"Friend trees: {given['friends'] / path.stem}")


main.add_command(fit_command.fit)


@main.command()
@options.together(options.directory, options.config)
def report(directory: Path, **given: Any) -> None:
    """Write report.html and its figures."""
    click.echo(f"Report: {open_analysis(directory, given).report()}")


@main.command("optimise-cuts")
@options.together(options.directory, options.config, options.cluster)
@click.option("--regions", metavar="N", default=2, show_default=True, help="Regions for each group.")
@click.option("--seed", metavar="N", type=click.IntRange(0, 2**32 - 1), default=0, help="Seed of the search.")
def optimise_cuts(directory: Path, **given: Any) -> None:
    """Find the best cuts on the columns in `cut_search`, as a fair baseline."""
    open_analysis(directory, given).optimise_cuts(**given)
    close(directory)


@main.command()
@options.directory
@click.option("--method", "methods", metavar="NAME...", multiple=True, required=True, help="See `methods`.")
@click.option("--lam", "lams", metavar="X...", type=float, multiple=True, help="Default: each method's grid.")
@click.option("--repeats", metavar="N", default=5, show_default=True, help="Seeds for each λ.")
@click.option("--seed", metavar="N", type=int, help="The first seed. Default: 0.")
@options.together(options.steps, options.schedule, options.device, options.config, options.cluster)
def scan(directory: Path, **given: Any) -> None:
    """Train methods × λ × seeds on dask, and compare them."""
    close(directory, open_analysis(directory, given).scan(**given))


@main.command()
def methods() -> None:
    """List the installed decorrelation methods."""
    from vhbb_decorr.cli.terminal import show
    from vhbb_decorr.report.tables.table import MISSING, Table

    rows = [
        [name, MISSING if lam is None else f"{lam:g}", words]
        for name, words, lam in vhbb_decorr.list_methods()
    ]
    show(
        Table(
            ["method", "default λ", "what it does"], rows, "Join a penalty and a transform: mind+quantile."
        ),
        False,
    )


main.add_command(simulate_command.simulate)
main.add_command(table_commands.decorrelate)
main.add_command(table_commands.export)
main.add_command(export_fit)

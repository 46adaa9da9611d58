"""The commands for any table, and for export."""

from pathlib import Path
from typing import Any

import click

import vhbb_decorr
from vhbb_decorr.cli import options


def _columns(*flags: str, words: str) -> options.Decorator:
    return click.option(*flags, metavar="COLUMN...", multiple=True, help=words)


@click.command(cls=options.Command)
@click.argument("table", type=options.PATH)
@options.out
@click.option("--label", metavar="COLUMN", help="Tells signal from background.")
@_columns("--protect", words="Keep the background's distribution of these.")
@_columns("--features", words="The network's inputs. Default: all numbers that cannot give the label away.")
@click.option("--weight", metavar="COLUMN", help="Row weights, of either sign.")
@click.option("--signal", metavar="VALUE", help="The label of signal; the rest is background. Default: 1.")
@_columns("--discrete", words="Those of the protected columns that are categories.")
@_columns("--id", "identity", words="Whole numbers that decide a row's fold. Default: its content does.")
@click.option("--key", metavar="NAME", help="The tree or dataset, if a ROOT or HDF5 file has several.")
@click.option("--score", metavar="COLUMN", help="Flatten this score instead of training.")
@click.option(
    "--model", metavar="PATH", type=options.PATH, help="Apply this saved model instead of training."
)
@options.method
@click.option("--folds", metavar="N", type=int, help="Each row is scored by one of N networks. Default: 5.")
@click.option("--name", metavar="NAME", help="Default: the method's name.")
@click.option(
    "--config", metavar="YAML", type=options.PATH, help="A config, whose `training` section is used."
)
def decorrelate(table: Path, out: Path, config: Path | None, **given: Any) -> None:
    """Train and score a CSV, Parquet, HDF5 or ROOT table."""
    from vhbb_decorr.cli.terminal import say, show
    from vhbb_decorr.pipeline.rundir import RunDirectory
    from vhbb_decorr.report import score_summary

    chosen = {key: value for key, value in given.items() if value not in (None, ())}
    if config is not None:
        section = vhbb_decorr.load_config(config).training.model_dump(exclude_unset=True)
        section["features"] = section.pop("inputs", None)
        if chosen.keys() & {"lam", "target_flatness"}:
            section |= {"lam": None, "target_flatness": None}
        chosen = section | chosen
    result = vhbb_decorr.decorrelate(table, out, **chosen)
    directory = RunDirectory(out)
    show(score_summary.comparison({result.name: result.results}))
    say("", *score_summary.answer(result.name, result.results))
    say(f"Scores: {directory.scores(result.name)}", f"Report: {directory.report}")


@click.command(cls=options.Command)
@click.argument("model", type=options.PATH)
@click.option("--out", metavar="FILE.onnx", type=options.PATH, required=True, help="The file to write.")
def export(model: Path, out: Path) -> None:
    """Write a saved model, such as DIR/models/mind, as ONNX."""
    difference = vhbb_decorr.export_onnx(model, out)
    click.echo(f"Wrote {out}. On random events onnxruntime gives the model's scores within {difference:.1e}.")

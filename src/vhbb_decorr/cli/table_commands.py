"""The commands for any table, and for export."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import click

import vhbb_decorr
from vhbb_decorr.cli import options


def _columns(*flags: str, words: str) -> options.Decorator:
    return click.option(*flags, metavar="COLUMN...", multiple=True, help=words)


def _tables(flag: str, words: str) -> options.Decorator:
    return click.option(flag, metavar="TABLE...", multiple=True, help=words)


def _binning(context: click.Context, option: click.Parameter, words: tuple[str, ...]) -> Any:
    try:
        if len(words) == 1 and ":" in words[0]:
            bins, low, high = words[0].split(":")
            return {"bins": int(bins), "range": [float(low), float(high)]}
        return [float(edge) for word in words for edge in word.strip("[],").split(",")] or None
    except ValueError:
        raise click.BadParameter("give edges, as in 50 100 150, or equal bins, as in 15:50:200.") from None


@click.command(cls=options.Command)
@click.argument("table", nargs=-1, required=True)
@options.out
@_tables("--background", "The background, if TABLE is the signal and there is no label.")
@_tables("--data", "Collision data, to score and to fit.")
@click.option("--label", metavar="COLUMN", help="Tells signal from background.")
@_columns("--protect", words="Keep the background's distribution of these.")
@_columns("--features", words="The network's inputs. Default: all numbers that cannot give the label away.")
@click.option("--weight", metavar="COLUMN", help="Row weights, of either sign.")
@click.option("--signal", metavar="VALUE", help="The label of signal; the rest is background. Default: 1.")
@_columns("--discrete", words="Those of the protected columns that are categories.")
@_columns("--nuisance", words="Labels that only simulation has. The score is made independent of them.")
@click.option(
    "--background-efficiency",
    metavar="SHARE",
    type=float,
    help="Judge the cut that keeps this share of the background. A DDT is flat there.",
)
@_columns("--id", "identity", words="Whole numbers that decide a row's fold. Default: its content does.")
@click.option("--key", metavar="NAME", help="The tree, dataset or sheet of files that have several.")
@click.option(
    "--score",
    metavar="COLUMN",
    help="Flatten this score instead of training. Without a label, all rows are background.",
)
@click.option(
    "--model", metavar="PATH", type=options.PATH, help="Apply this saved model instead of training."
)
@options.method
@click.option(
    "--folds", metavar="N", type=int, help="Score each row by one of N networks. Default: 5 networks."
)
@click.option("--name", metavar="NAME", help="Default: the method's name.")
@click.option(
    "--binning",
    metavar="EDGE...",
    multiple=True,
    callback=_binning,
    help="Fit the first protected column in these bins; N:LOW:HIGH gives equal ones.",
)
@click.option("--blind", metavar="LOW HIGH", nargs=2, type=float, help="Hide data here. Default: everywhere.")
@options.together(options.categories, options.unblind)
@click.option("--config", metavar="YAML", type=options.PATH, help="A config for the training and the fit.")
def decorrelate(table: tuple[str, ...], out: Path, **given: Any) -> None:
    """Train, score and fit tables: CSV, Parquet, HDF5, ROOT and others.

    A TABLE is a file, file.root:tree, or a glob.
    """
    from vhbb_decorr.cli.closing import show_score

    result = vhbb_decorr.decorrelate(table, out, **{k: v for k, v in given.items() if v not in (None, ())})
    if result.results["kind"] == "flattened" and result.results.get("auc") is None:
        _show_efficiencies(result.results["efficiency_against_mass"])
    show_score(out, result.name, result.results)


def _show_efficiencies(by_column: dict[str, Any]) -> None:
    """Of a transform that was fitted to background alone."""
    from vhbb_decorr.cli.terminal import show
    from vhbb_decorr.report.tables.table import MISSING, Table

    for name, found in by_column.items():
        header = [name, *(f"score > {curve['threshold']:.4g}" for curve in found["curves"])]
        rows = [[f"{low:.4g} to {high:.4g}"] for low, high in pairwise(found["edges"])]
        for curve in found["curves"]:
            for row, kept, error in zip(rows, curve["efficiency"], curve["error"], strict=True):
                row.append(MISSING if kept is None else f"({100 * kept:.3g} ± {100 * error:.2g})%")
        show(Table(header, rows, "The share of the held-out background that each cut keeps."))


@click.command(cls=options.Command)
@click.argument("model", type=options.PATH)
@click.option(
    "--out",
    metavar="FILE",
    type=options.PATH,
    required=True,
    help="FILE.h or FILE.onnx for the classifier, or FILE.json or FILE.json.gz for its transform.",
)
@click.option(
    "--without-transforms", is_flag=True, help="Write the networks alone, whose score FILE.json takes."
)
@click.option("--namespace", metavar="NAME", help="That of the functions in FILE.h. Default: vhbb.")
@click.option("--exact", is_flag=True, help="Keep every digit in FILE.json, however large that makes it.")
def export(model: Path, out: Path, without_transforms: bool, namespace: str | None, exact: bool) -> None:
    """Write a saved model, such as DIR/models/mind, as C++ or ONNX, or its transform for correctionlib."""
    from vhbb_decorr.export import correction_file, cpp_header

    is_header, is_map = (out.name.lower().endswith(kind.SUFFIXES) for kind in (cpp_header, correction_file))
    if not (is_header or is_map or out.suffix.lower() == ".onnx"):
        raise vhbb_decorr.ConfigError(
            f"{out}: must end in .onnx or .h, or in .json or .json.gz for the transform alone."
        )
    if without_transforms and is_map:
        raise vhbb_decorr.ConfigError(
            f"{out}: holds only the transforms. --without-transforms is for .onnx and .h."
        )
    if (namespace is not None and not is_header) or (exact and not is_map):
        raise vhbb_decorr.ConfigError(f"{out}: --namespace is for .h, and --exact for .json.")
    saved = vhbb_decorr.Classifier.load(model)
    source = saved.model.without_transforms() if without_transforms else saved
    if is_map:
        said = vhbb_decorr.export_correctionlib(source, out, exact=exact)
        click.echo(f"Wrote {out}, checked with correctionlib. {said}")
    elif is_header:
        columns = cpp_header.export_header(
            source, out, namespace := "vhbb" if namespace is None else namespace
        )
        click.echo(f"Wrote {out}. {namespace}::score takes {', '.join(columns)}.")
    else:
        difference = vhbb_decorr.export_onnx(source, out)
        click.echo(
            f"Wrote {out}. On random events onnxruntime gives the model's scores within {difference:.1e}."
        )
    if not (is_map or without_transforms or saved.categories):
        click.echo("The model has no categories, so the file gives none. `score` chooses them.")

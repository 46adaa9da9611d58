"""Options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)


class Command(click.Command):
    """Reads `--lam 1 2` as `--lam 1 --lam 2`, once the command has its argument."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {flag: p for p in self.params if isinstance(p, click.Option) for flag in p.opts}
        awaited = sum(isinstance(p, click.Argument) for p in self.params)
        spread: list[str] = []
        last, is_value = "", False
        for word in args:
            if is_value:
                is_value = False
            elif word.startswith("-") and not re.match(r"-[\d.]", word):  # a negative number is a value
                last = word.partition("=")[0]
                is_value = word in options and not options[word].is_flag
            elif awaited:
                awaited, last = awaited - 1, ""
            elif last in options and options[last].multiple:
                spread.append(last)
            spread.append(word)
        return super().parse_args(ctx, spread)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def switch(flag: str, words: str) -> Decorator:
    """A flag that leaves the config's value alone unless it is given."""
    return click.option(flag, is_flag=True, default=None, help=words)


directory = click.argument("directory", metavar="DIR", type=PATH)
out = click.option("--out", metavar="DIR", type=PATH, required=True, help="The folder for the results.")
config = click.option("--config", metavar="YAML", type=PATH, help="The analysis config; `init` writes one.")
workers = click.option("--workers", metavar="N", type=int, help="Processes of a local dask cluster.")
cluster = together(workers, click.option("--scheduler", metavar="ADDRESS", help="Use this dask scheduler."))
reading = together(
    click.option("--chunksize", metavar="N", type=int, help="Events in one task, at most."),
    click.option(
        "--max-files", metavar="N", type=int, help="Read N files of each dataset, correctly normalised."
    ),
    switch("--skip-bad-files", "Leave out unreadable files, also from the sum of weights."),
)
steps = click.option("--steps", metavar="N", type=int, help="Training steps. Default: the schedule's.")
device = click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), help="Where to train.")
schedule = click.option("--schedule", type=click.Choice(["default", "paper"]), help="Tuned, or as published.")
method = together(
    click.option("--method", metavar="NAME", help="See `methods`. Default: mind+quantile."),
    click.option("--lam", metavar="X", type=float, help="The penalty's λ. Default: the method's own."),
    click.option("--target-flatness", metavar="X", type=float, help="Adapt λ to reach this 1/JSD."),
    steps,
    click.option("--seed", metavar="N", type=int, help="The same seed gives the same model. Default: 0."),
    device,
)
training = together(
    method, schedule, click.option("--name", metavar="NAME", help="Default: the method's name.")
)
names = click.option("--name", "names", metavar="NAME...", multiple=True, help="Only these. Default: all.")
categories = click.option("--categories", metavar="N", type=int, help="Optimise N categories for each group.")
unblind = click.option("--unblind", is_flag=True, help="Show and fit collision data in the signal window.")

"""How far the fit constrains the systematics that move events, with and without smoothing.

    python -m benchmarks.template_noise DIR

DIR holds events that were selected with such systematics. Its baseline is fitted to all of them, and to each
quarter at four times the weight. A real constraint is the same in both; one from noise grows.
"""

import argparse
import functools
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from vhbb_decorr.pipeline.analysing import analyse
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.run import Run, stage_config


def quarter(table: pd.DataFrame, number: int) -> pd.DataFrame:
    kept = table[pd.util.hash_array(table["event"].to_numpy()) % 4 == number].reset_index(drop=True)
    return kept.assign(**{name: 4 * kept[name] for name in kept if name.startswith("weight")})


def main(folder: Path) -> None:
    directory = RunDirectory(folder)
    run, rows = Run.of(directory, stage_config(directory, None)), []
    regions = run.baseline_regions() or run.regions("inclusive")
    quarters = [("a quarter", run.events.map(functools.partial(quarter, number=n))) for n in range(4)]
    for size, events in [("all", run.events), *quarters]:
        for smoothing in (False, True):
            settings = run.config.fit.model_copy(update={"smoothing": smoothing, "pulls": True})
            with TemporaryDirectory() as scratch:
                entry = analyse(
                    events,
                    regions,
                    Path(scratch),
                    signal=run.signal,
                    systematics=run.systematics,
                    settings=settings,
                )
            errors = {name: entry["pulls"][name]["uncertainty"] for name in entry["template_noise"]}
            significance = entry["asimov_significance_systematics"]
            rows.append({"events": size, "smoothing": smoothing, **errors, "significance": significance})
    print(pd.DataFrame(rows).groupby(["events", "smoothing"], sort=False).median().round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("directory", type=Path)
    main(parser.parse_args().directory)

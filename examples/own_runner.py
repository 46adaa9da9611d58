"""Histograms from a coffea Runner of your own: python own_runner.py FILESET RUN/models/NAME"""

import sys

from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner

from vhbb_decorr import Classifier, load_fit_config
from vhbb_processors import ZeroLepton

fileset, model = sys.argv[1:]
processor = ZeroLepton(classifier=Classifier.load(model), fit_config=load_fit_config("classifier"))
# Any executor and any schema will do.
runner = Runner(IterativeExecutor(), schema=BaseSchema)
histograms = runner(processor.prepare(fileset), processor)["histograms"]
print({region: round(h[:, "nominal", :].sum().value, 1) for region, h in histograms.items()})

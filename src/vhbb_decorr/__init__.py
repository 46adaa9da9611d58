"""Classifiers that leave the mass spectrum alone, from ROOT files to a fitted significance.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and with it `--help`, stays quick.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vhbb_decorr.foundation.caches import redirect_unwritable_caches
from vhbb_decorr.foundation.moved import forward_moved_classes
from vhbb_decorr.foundation.version import __version__ as __version__

# The one list of public names: type checkers follow these imports, and `_HOMES` is read from them.
if TYPE_CHECKING:
    from vhbb_decorr.api.analysis import Analysis as Analysis
    from vhbb_decorr.api.decorrelation import Decorrelated as Decorrelated
    from vhbb_decorr.api.decorrelation import decorrelate as decorrelate
    from vhbb_decorr.api.estimator import DecorrelatedClassifier as DecorrelatedClassifier
    from vhbb_decorr.api.flattening import fit_transform as fit_transform
    from vhbb_decorr.api.method_check import check_method as check_method
    from vhbb_decorr.api.simulating import simulate as simulate
    from vhbb_decorr.api.starter import copy_sample as copy_sample
    from vhbb_decorr.api.starter import demo as demo
    from vhbb_decorr.api.starter import init as init
    from vhbb_decorr.config.analysis_config import Config as Config
    from vhbb_decorr.config.analysis_config import load_config as load_config
    from vhbb_decorr.config.fit_config import load_fit_config as load_fit_config
    from vhbb_decorr.config.training_settings import TrainingSettings as TrainingSettings
    from vhbb_decorr.export.correction_file import export_correctionlib as export_correctionlib
    from vhbb_decorr.export.cpp_header import export_header as export_header
    from vhbb_decorr.export.onnx_model import export_onnx as export_onnx
    from vhbb_decorr.foundation.errors import AnalysisWarning as AnalysisWarning
    from vhbb_decorr.foundation.errors import ClusterError as ClusterError
    from vhbb_decorr.foundation.errors import ConfigError as ConfigError
    from vhbb_decorr.foundation.errors import DeviceError as DeviceError
    from vhbb_decorr.foundation.errors import FitError as FitError
    from vhbb_decorr.foundation.errors import InputError as InputError
    from vhbb_decorr.foundation.errors import MethodError as MethodError
    from vhbb_decorr.foundation.errors import StorageError as StorageError
    from vhbb_decorr.foundation.errors import VhbbError as VhbbError
    from vhbb_decorr.foundation.expressions import Expression as Expression
    from vhbb_decorr.foundation.progress import show_progress as show_progress
    from vhbb_decorr.foundation.settings import Settings as Settings
    from vhbb_decorr.handover.fit_export import export_fit as export_fit
    from vhbb_decorr.methods.perceptron import perceptron as perceptron
    from vhbb_decorr.methods.perceptron import perceptron_arrays as perceptron_arrays
    from vhbb_decorr.methods.protocol import Batch as Batch
    from vhbb_decorr.methods.protocol import Method as Method
    from vhbb_decorr.methods.protocol import Sample as Sample
    from vhbb_decorr.methods.protocol import ScoredSample as ScoredSample
    from vhbb_decorr.methods.protocol import Variable as Variable
    from vhbb_decorr.methods.recipe import list_methods as list_methods
    from vhbb_decorr.model.classifier import Classifier as Classifier
    from vhbb_decorr.model.identity import event_keys as event_keys
    from vhbb_decorr.model.model import Model as Model
    from vhbb_decorr.model.transform import Transform as Transform
    from vhbb_decorr.readers.branches import Branches as Branches
    from vhbb_decorr.readers.opening import open_tree as open_tree
    from vhbb_decorr.readers.trees import Tree as Tree
    from vhbb_decorr.selection.coffea.processor import SelectedChunk as SelectedChunk
    from vhbb_decorr.selection.fileset.file_summary import FileSummary as FileSummary
    from vhbb_decorr.selection.flat_tables import TableEvents as TableEvents
    from vhbb_decorr.templates.filling import Processor as Processor
    from vhbb_decorr.training.data import TrainingData as TrainingData
    from vhbb_decorr.training.keras_model import DecorrelatedModel as DecorrelatedModel
    from vhbb_decorr.training.keras_penalty import DecorrelationPenalty as DecorrelationPenalty
    from vhbb_decorr.training.trainer import train as train

# Before any kernel is defined: ours, or those of a plugin, which imports this package first.
redirect_unwritable_caches()
forward_moved_classes()

_HOMES = {
    alias.name: str(statement.module)
    for block in ast.parse(Path(__file__).read_bytes()).body
    if isinstance(block, ast.If)
    for statement in block.body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
if not TYPE_CHECKING:  # a type checker would take a computed list for an empty one
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*sorted(_HOMES), "__version__"]

"""Classifiers that leave the mass spectrum alone, from ROOT files to a fitted significance.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and with it `--help`, stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vhbb_decorr.foundation.caches import redirect_unwritable_caches
from vhbb_decorr.foundation.moved import forward_moved_modules
from vhbb_decorr.foundation.version import __version__ as __version__

if TYPE_CHECKING:
    from vhbb_decorr.api.analysis import Analysis
    from vhbb_decorr.api.decorrelation import Decorrelated, decorrelate
    from vhbb_decorr.api.estimator import DecorrelatedClassifier
    from vhbb_decorr.api.flattening import fit_transform
    from vhbb_decorr.api.method_check import check_method
    from vhbb_decorr.api.simulating import simulate
    from vhbb_decorr.api.starter import copy_sample, demo, init
    from vhbb_decorr.config.analysis_config import Config, load_config
    from vhbb_decorr.config.fit_config import load_fit_config
    from vhbb_decorr.config.training_settings import TrainingSettings
    from vhbb_decorr.export.correction_file import export_correctionlib
    from vhbb_decorr.export.onnx_model import export_onnx
    from vhbb_decorr.foundation.errors import (
        AnalysisWarning,
        ClusterError,
        ConfigError,
        DeviceError,
        FitError,
        InputError,
        MethodError,
        StorageError,
        VhbbError,
    )
    from vhbb_decorr.foundation.expressions import Expression
    from vhbb_decorr.foundation.progress import show_progress
    from vhbb_decorr.foundation.settings import Settings
    from vhbb_decorr.methods.perceptron import perceptron, perceptron_arrays
    from vhbb_decorr.methods.protocol import Batch, Method, Sample, ScoredSample, Variable
    from vhbb_decorr.methods.recipe import list_methods
    from vhbb_decorr.model.classifier import Classifier
    from vhbb_decorr.model.identity import event_keys
    from vhbb_decorr.model.model import Model
    from vhbb_decorr.model.transform import Transform
    from vhbb_decorr.readers.branches import Branches
    from vhbb_decorr.readers.opening import open_tree
    from vhbb_decorr.readers.trees import Tree
    from vhbb_decorr.selection.coffea.processor import SelectedChunk
    from vhbb_decorr.selection.fileset.file_summary import FileSummary
    from vhbb_decorr.templates.filling import Processor
    from vhbb_decorr.training.data import TrainingData
    from vhbb_decorr.training.keras_model import DecorrelatedModel
    from vhbb_decorr.training.keras_penalty import DecorrelationPenalty
    from vhbb_decorr.training.trainer import train

# Before any kernel is defined: ours, or those of a plugin, which imports this package first.
redirect_unwritable_caches()
forward_moved_modules()

__all__ = [
    "Analysis",
    "AnalysisWarning",
    "Batch",
    "Branches",
    "Classifier",
    "ClusterError",
    "Config",
    "ConfigError",
    "Decorrelated",
    "DecorrelatedClassifier",
    "DecorrelatedModel",
    "DecorrelationPenalty",
    "DeviceError",
    "Expression",
    "FileSummary",
    "FitError",
    "InputError",
    "Method",
    "MethodError",
    "Model",
    "Processor",
    "Sample",
    "ScoredSample",
    "SelectedChunk",
    "Settings",
    "StorageError",
    "TrainingData",
    "TrainingSettings",
    "Transform",
    "Tree",
    "Variable",
    "VhbbError",
    "check_method",
    "copy_sample",
    "decorrelate",
    "demo",
    "event_keys",
    "export_correctionlib",
    "export_onnx",
    "fit_transform",
    "init",
    "list_methods",
    "load_config",
    "load_fit_config",
    "open_tree",
    "perceptron",
    "perceptron_arrays",
    "show_progress",
    "simulate",
    "train",
]

_MODULES = {
    "api.analysis": ["Analysis"],
    "model.classifier": ["Classifier"],
    "config.analysis_config": ["Config", "load_config"],
    "foundation.errors": [
        "AnalysisWarning",
        "ClusterError",
        "ConfigError",
        "DeviceError",
        "FitError",
        "InputError",
        "MethodError",
        "StorageError",
        "VhbbError",
    ],
    "export.correction_file": ["export_correctionlib"],
    "export.onnx_model": ["export_onnx"],
    "foundation.expressions": ["Expression"],
    "api.method_check": ["check_method"],
    "api.flattening": ["fit_transform"],
    "methods.perceptron": ["perceptron", "perceptron_arrays"],
    "methods.protocol": ["Batch", "Method", "Sample", "ScoredSample", "Variable"],
    "methods.recipe": ["list_methods"],
    "model.identity": ["event_keys"],
    "model.model": ["Model"],
    "model.transform": ["Transform"],
    "api.simulating": ["simulate"],
    "foundation.progress": ["show_progress"],
    "config.fit_config": ["load_fit_config"],
    "selection.coffea.processor": ["SelectedChunk"],
    "templates.filling": ["Processor"],
    "readers.branches": ["Branches"],
    "readers.opening": ["open_tree"],
    "readers.trees": ["Tree"],
    "selection.fileset.file_summary": ["FileSummary"],
    "foundation.settings": ["Settings"],
    "api.starter": ["copy_sample", "demo", "init"],
    "api.estimator": ["DecorrelatedClassifier"],
    "api.decorrelation": ["Decorrelated", "decorrelate"],
    "training.data": ["TrainingData"],
    "config.training_settings": ["TrainingSettings"],
    "training.keras_model": ["DecorrelatedModel"],
    "training.keras_penalty": ["DecorrelationPenalty"],
    "training.trainer": ["train"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Classifiers that leave the mass spectrum alone, from ROOT files to a fitted significance.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and with it `--help`, stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vhbb_decorr.analysis import Analysis
    from vhbb_decorr.classifier import Classifier
    from vhbb_decorr.config import Config, load_config
    from vhbb_decorr.errors import (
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
    from vhbb_decorr.export.stage import export_onnx
    from vhbb_decorr.expressions import Expression
    from vhbb_decorr.methods.check import check_method
    from vhbb_decorr.methods.flattening import fit_transform
    from vhbb_decorr.methods.perceptron import perceptron, perceptron_arrays
    from vhbb_decorr.methods.protocol import Batch, Method, ScoredSample, Variable
    from vhbb_decorr.methods.recipe import list_methods
    from vhbb_decorr.model.identity import event_keys
    from vhbb_decorr.model.model import Model
    from vhbb_decorr.model.transform import Transform
    from vhbb_decorr.pipeline.simulating import simulate
    from vhbb_decorr.progress import show_progress
    from vhbb_decorr.regions.config import load_fit_config
    from vhbb_decorr.selection.processor import Processor, SelectedChunk
    from vhbb_decorr.selection.summary import FileSummary
    from vhbb_decorr.settings import Settings
    from vhbb_decorr.starter import demo, init
    from vhbb_decorr.tables.estimator import DecorrelatedClassifier
    from vhbb_decorr.tables.stage import Decorrelated, decorrelate
    from vhbb_decorr.training.data import TrainingData
    from vhbb_decorr.training.settings import TrainingSettings
    from vhbb_decorr.training.stage import train

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "AnalysisWarning",
    "Batch",
    "Classifier",
    "ClusterError",
    "Config",
    "ConfigError",
    "Decorrelated",
    "DecorrelatedClassifier",
    "DeviceError",
    "Expression",
    "FileSummary",
    "FitError",
    "InputError",
    "Method",
    "MethodError",
    "Model",
    "Processor",
    "ScoredSample",
    "SelectedChunk",
    "Settings",
    "StorageError",
    "TrainingData",
    "TrainingSettings",
    "Transform",
    "Variable",
    "VhbbError",
    "check_method",
    "decorrelate",
    "demo",
    "event_keys",
    "export_onnx",
    "fit_transform",
    "init",
    "list_methods",
    "load_config",
    "load_fit_config",
    "perceptron",
    "perceptron_arrays",
    "show_progress",
    "simulate",
    "train",
]

_MODULES = {
    "analysis": ["Analysis"],
    "classifier": ["Classifier"],
    "config": ["Config", "load_config"],
    "errors": [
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
    "export.stage": ["export_onnx"],
    "expressions": ["Expression"],
    "methods.check": ["check_method"],
    "methods.flattening": ["fit_transform"],
    "methods.perceptron": ["perceptron", "perceptron_arrays"],
    "methods.protocol": ["Batch", "Method", "ScoredSample", "Variable"],
    "methods.recipe": ["list_methods"],
    "model.identity": ["event_keys"],
    "model.model": ["Model"],
    "model.transform": ["Transform"],
    "pipeline.simulating": ["simulate"],
    "progress": ["show_progress"],
    "regions.config": ["load_fit_config"],
    "selection.processor": ["Processor", "SelectedChunk"],
    "selection.summary": ["FileSummary"],
    "settings": ["Settings"],
    "starter": ["demo", "init"],
    "tables.estimator": ["DecorrelatedClassifier"],
    "tables.stage": ["Decorrelated", "decorrelate"],
    "training.data": ["TrainingData"],
    "training.settings": ["TrainingSettings"],
    "training.stage": ["train"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

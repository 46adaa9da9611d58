"""Classifiers that leave the mass spectrum alone, from ROOT files to a fitted significance.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and with it `--help`, stays quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AnalysisWarning": "errors",
    "ClusterError": "errors",
    "ConfigError": "errors",
    "DeviceError": "errors",
    "FitError": "errors",
    "InputError": "errors",
    "MethodError": "errors",
    "StorageError": "errors",
    "VhbbError": "errors",
    "Analysis": "analysis",
    "Classifier": "classifier",
    "show_progress": "progress",
    "demo": "starter",
    "simulate": "pipeline.simulating",
    "list_methods": "methods.recipe",
    "init": "starter",
    "Config": "config",
    "load_config": "config",
    "Settings": "settings",
    "load_fit_config": "regions.config",
    "Processor": "selection.processor",
    "SelectedChunk": "selection.processor",
    "FileSummary": "selection.summary",
    "Expression": "expressions",
    "Batch": "methods.protocol",
    "Method": "methods.protocol",
    "ScoredSample": "methods.protocol",
    "Variable": "methods.protocol",
    "perceptron": "methods.perceptron",
    "perceptron_arrays": "methods.perceptron",
    "Transform": "model.transform",
    "Model": "model.model",
    "event_keys": "model.identity",
    "TrainingData": "training.data",
    "TrainingSettings": "training.settings",
    "train": "training.stage",
    "DecorrelatedClassifier": "tables.estimator",
    "decorrelate": "tables.stage",
    "export_onnx": "export.stage",
    "check_method": "methods.check",
    "fit_transform": "methods.flattening",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

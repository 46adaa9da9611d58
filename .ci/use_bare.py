"""Import all that needs no extra, and go from ROOT files through a short training to a report."""

import pkgutil
from importlib import import_module, resources
from pathlib import Path

import vhbb_decorr
import vhbb_methods
import vhbb_processors

OF_EXTRAS = ("vhbb_decorr.export.onnx_", "vhbb_decorr.simulation.generator", "vhbb_decorr.__main__")

if __name__ == "__main__":
    for package in vhbb_decorr, vhbb_methods, vhbb_processors:
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(OF_EXTRAS):
                import_module(module.name)

    fileset = str(resources.files("vhbb_decorr") / "sample" / "fileset.json")
    results = vhbb_decorr.Analysis("out", workers=1).run(fileset, method="emax+quantile", steps=100)
    significance = results["analyses"]["emax+quantile"]["asimov_significance"]
    assert significance > 3 and Path("out/report.html").is_file()
    print(f"The bare wheel trains and fits: {significance:.2f}σ.")

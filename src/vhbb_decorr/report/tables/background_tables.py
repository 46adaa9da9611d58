"""What a fit with its background from data assumed, and how well that holds."""

from vhbb_decorr.report.tables.table import Table, number
from vhbb_decorr.statistics.results import Result

_SOURCES = {
    "simulation": "the simulated background",
    "data": "the collision data",
    "sidebands": "the sidebands",
}


def tables(entry: Result) -> list[str | Table]:
    """The model in words, and its F-tests. Nothing for a fit to simulated templates."""
    model = entry.background_model
    if not model:
        return []
    spectrum = "one free mass spectrum"
    if model.spectrum_order is not None:
        spectrum = f"the simulation's mass spectrum, times a free polynomial of order {model.spectrum_order}"
    if model.smooth_orders:
        orders = ", ".join(map(str, model.smooth_orders))
        spectrum = f"a smooth curve, the exponential of a polynomial, times a free polynomial of its order ({orders})"
    text = (
        f"The categories of each group share {spectrum}. A transfer function of order {model.transfer_order} "
        f"relates each to the lowest. The Asimov data are this model fitted to {_SOURCES[model.asimov_from]}."
    )
    if model.templates:
        text += f" These backgrounds keep their templates: {', '.join(model.templates)}."
    if model.closure_uncertainty is not None:
        text += f" The closure uncertainty is {model.closure_uncertainty:.2f} in μ."
    found = model.f_test
    rows = [
        [f"{test.order} against {test.against}", number(test.f), f"{test.p_value:.2g}"]
        for test in found.tests
    ]
    caption = (
        f"F-tests of the transfer function's order on {_SOURCES[found.on]}. A small p means that the higher "
        f"order fits better than chance explains. They advise an order of at least {found.advised_order}."
    )
    return [text, *([Table(["orders", "F", "p"], rows, caption)] if rows else [])]

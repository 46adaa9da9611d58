"""What the columns of the tables mean. A page explains each under the first table that has it."""

from vhbb_decorr.report.tables.table import Table

_MEANINGS = {
    "σ, stat. only": "The expected significance with the data's statistical error alone, and a free normalisation "
    "for each process. It is also called the Asimov significance.",
    "gain": "The change of that significance against the cut-based baseline.",
    "with MC stat.": "The significance once the noise of the finite simulation is included.",
    "with syst.": "The significance with that noise, the declared systematics and, where the fit relies on a flat "
    "score, its bias.",
    "mass shape": "What the selection does to the background's mass spectrum. flat: it is kept. unknown: no "
    "distortion shows, but the sample is too small to be sure. residual: it is distorted measurably. sculpted: "
    "it is changed strongly.",
    "bias bound": "How large a fake signal may be in a fit that takes the background from data, in units of that "
    "fit's statistical error.",
    "1/JSD": "How alike the background's spectra are with and without the selection, as the inverse of their "
    "Jensen–Shannon divergence. Higher is flatter: under about 50 a change is plain to see.",
    "error on μ": "The uncertainty on the signal strength μ, the signal's size over the predicted one, with all "
    "the uncertainties that the analysis has.",
    "regions": "How many regions are fitted. More regions raise the significance by themselves, most of all "
    "for a classifier that sculpts.",
    "trust": "not quoted: something speaks against this significance, and the warnings say what.",
    "from": "toys: the events are too few for the asymptotic formulae, so pseudo-experiments were fitted.",
    "AUC": "The area under the ROC curve: the chance that a signal event scores above a background event.",
    "if independent": "The 1/JSD that a perfectly flat score would reach in a sample of this size.",
    "binned σ": "The region's significance if its background were known exactly.",
    "spurious signal": "The signal strength that a fit finds in the selected background alone, if it assumes the "
    "shape without the selection. At 1, sculpting fakes the whole signal.",
    "effective background": "How many unweighted events would be as precise as the simulated background.",
    "MINOS": "The 68% interval from the profile likelihood, which may be asymmetric.",
    "χ² / dof": "The deviance between data and fit, and its degrees of freedom. They are alike in a good fit.",
    "F": "How much better the higher order fits, for each further parameter.",
    "λ": "The strength of the penalty on a score that depends on the mass. 0 is none.",
}


class Glossary:
    """Explains each term once."""

    def __init__(self) -> None:
        self._left = dict(_MEANINGS)

    def new_terms(self, table: Table) -> list[tuple[str, str]]:
        terms = (_term(title) for title in table.header[1:]) if table.has_terms else ()
        return [(term, self._left.pop(term)) for term in terms if term in self._left]


def _term(title: str) -> str | None:
    return next((t for t in _MEANINGS if title == t or title.startswith((f"{t},", f"{t} in "))), None)

"""The decorrelated classifier as a scikit-learn estimator."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from vhbb_decorr.config.input_settings import InputSettings
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.settings import suggest, validate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.columns import numbers
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.readers.arrays import frame_tree
from vhbb_decorr.selection.flat_tables import NUMBER_NAMES, TableEvents
from vhbb_decorr.selection.labels import is_plainly_signal
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.training.learning import Labelled, learn
from vhbb_decorr.training.nuisance import simulation_labels
from vhbb_decorr.training.tuning import is_paired

Selector = str | int | Sequence[str | int] | None
_OWN_KEYS = {"inputs", "protect", "discrete", "method", "lam", "steps", "folds", "split", "seed", "nuisance"}
_MOST_PAIRS = 50
_EDGE = 1e-12
_LEAST_SLOPE = 1e-3


class DecorrelatedClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier whose output on background is independent of some columns.

    The second of the sorted classes is the signal. Every output rises with `score_samples`, so a cut
    on any of them keeps the background's shape.

    Args:
        protect: The protected columns of X, by name or by position. None protects nothing, and warns.
        features: The columns that the network sees; None is all of them, the protected ones included.
        discrete: Those of the protected columns that are categories.
        method: As in `TrainingSettings`.
        lam: The penalty's multiplier; None is the tuned value.
        steps: The number of updates; None is the tuned value.
        folds: None trains one network, to be judged on other rows. With a number, so many are trained, and a
            training row is later scored by one that did not see it.
        settings: Further keys of `TrainingSettings`, such as `{"hidden": (64, 64)}`.
        random_state: The seed.
        nuisance: Columns of X with labels that only simulation has, such as the generator. The output is made
            independent of them. New rows may have any value there, or lack these columns.
        identity: Up to three columns of X with event numbers, which keep the rows of one event together and are
            no features. None finds usual names such as `eventNumber`, if the rows are candidates of events.

    Attributes:
        model_: The trained `Model`, to save or export. It names an array's columns x0, x1 and so on.
    """

    # For an estimator that was pickled without them.
    _linear = 0.0
    _unread: tuple[int, ...] = ()
    nuisance: Selector = None
    identity: Selector = None

    def __init__(
        self,
        protect: Selector = None,
        *,
        features: Selector = None,
        discrete: Selector = None,
        method: str = "mind+quantile",
        lam: float | None = None,
        steps: int | None = None,
        folds: int | None = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        nuisance: Selector = None,
        identity: Selector = None,
    ) -> None:
        self.protect = protect
        self.features = features
        self.discrete = discrete
        self.method = method
        self.lam = lam
        self.steps = steps
        self.folds = folds
        self.settings = settings
        self.random_state = random_state
        self.nuisance = nuisance
        self.identity = identity

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train. A failed decorrelation gives an `AnalysisWarning`.

        Args:
            X: A DataFrame or an array, with a row for each event.
            y: The two classes.
            sample_weight: Of either sign.
        """
        X, labels = validate_data(self, self._encoded(X), y, dtype=np.float64, ensure_all_finite=False)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            raise InputError(f"Only binary classification is supported. y has {len(classes)} class(es).")
        weights = np.ones(len(X)) if sample_weight is None else numbers({_W: sample_weight}, _W, len(X))
        for code, name in enumerate(classes):
            if not weights[codes == code].sum() > 0:
                raise InputError(
                    f"The weights of class {name} sum to zero or less. The sum must be positive."
                )

        every = dict(zip(self._names(), X.T, strict=True))
        numbered = self._select("identity") or _event_numbers(every)
        if len(numbered) > 3:
            raise ConfigError(
                "identity takes at most three columns, such as run, luminosity block and event."
            )
        settings = self._settings(numbered)
        unread = {*settings.nuisance, *simulation_labels(settings.protect or (), settings.inputs)}
        read = [
            name
            for name in dict.fromkeys([*(settings.inputs or ()), *(settings.protect or ())])
            if name not in unread
        ]
        identity = RowIdentity(numbered, False) if numbered else RowIdentity(tuple(read), True)
        columns = self._columns(X, [*read, *numbered]) | {name: every[name] for name in sorted(unread)}
        rows = _merged(Labelled(columns, codes == 1, weights.astype(float), identity.keys(columns)))
        self._unread = tuple(place for place, name in enumerate(every) if name in unread)
        size = np.abs(rows.weights[~rows.is_signal])
        background = float(effective_events(size.sum(), size @ size))
        model = learn(rows, identity, _calibrated(settings, background))
        self.slope_, self._linear, self.intercept_ = _calibrate(
            _logit(model, model.score(rows.columns, rows.keys, unseen=True, check=False)), rows
        )
        self.classes_, self.model_ = classes, model
        doubts = [] if settings.protect or self.method == "plain" else [_UNPROTECTED]
        if model.is_decorrelated and background < _FEW:
            doubts.append(_TOO_FEW.format(background))
        for message in (*doubts, *_doubted(classes, y), *model.info["warnings"]):
            warnings.warn(message, AnalysisWarning, stacklevel=2)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The model's own score, as `decorrelate` and an exported model give it.

        Args:
            X: Rows with the columns that `fit` had.
        """
        check_is_fitted(self, "model_")
        X = validate_data(self, self._completed(X), dtype=np.float64, ensure_all_finite=False, reset=False)
        identity = RowIdentity.of(self.model_)
        columns = self._columns(X, [*identity.columns, *self.model_.columns])
        return self.model_.score(columns, identity.keys(columns), unseen=True)

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of signal, by a logistic fit to the training rows' scores.

        Args:
            X: Rows with the columns that `fit` had.
        """
        score = self.score_samples(X)
        logits = _logit(self.model_, score)
        return logits * self.slope_ + expit(logits) * self._linear + self.intercept_

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities of background and of signal, for classes mixed as in the weighted training rows.

        Args:
            X: Rows with the columns that `fit` had.
        """
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class.

        Args:
            X: Rows with the columns that `fit` had.
        """
        is_signal = self.decision_function(X) > 0
        return self.classes_[is_signal.astype(int)]

    def _encoded(self, X: Any) -> Any:
        """scikit-learn takes numbers only, and a nuisance may be text."""
        if not isinstance(X, pd.DataFrame):
            return X
        named = [self.nuisance] if np.isscalar(self.nuisance) else list(self.nuisance or ())  # type: ignore[arg-type]
        for place, name in enumerate(X.columns):
            if {name, place, place - X.shape[1]} & set(named) and not pd.api.types.is_numeric_dtype(X[name]):
                X = X.copy(deep=False)
                X[name] = pd.Series(pd.factorize(X[name], sort=True)[0], X.index).replace(-1, np.nan)
        return X

    def _completed(self, X: Any) -> Any:
        """With zeros for the columns that the model does not read."""
        if not self._unread:
            return X
        if not (isinstance(X, pd.DataFrame) and hasattr(self, "feature_names_in_")):
            X, lacking = np.asarray(X), len(self._unread)
            is_short = X.ndim == 2 and X.shape[1] == self.n_features_in_ - lacking
            return np.insert(X, np.array(self._unread) - np.arange(lacking), 0, axis=1) if is_short else X
        X = X.drop(columns=self.feature_names_in_[list(self._unread)], errors="ignore")
        for place in self._unread:
            X.insert(min(place, X.shape[1]), self.feature_names_in_[place], 0.0)
        return X

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", [f"x{index}" for index in range(self.n_features_in_)]))

    def _columns(self, X: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        every = dict(zip(self._names(), X.T, strict=True))
        try:
            return {name: numbers(every, name, len(X)) for name in names}
        except InputError as error:
            raise InputError(f"X contains NaN or inf: {error}") from None

    def _select(self, parameter: str) -> tuple[str, ...]:
        given, names = getattr(self, parameter), self._names()
        chosen = []
        for column in [] if given is None else [given] if np.isscalar(given) else given:
            if (
                isinstance(column, Integral)
                and not isinstance(column, bool)
                and -len(names) <= int(column) < len(names)
            ):
                chosen.append(names[int(column)])
            elif not isinstance(column, str):
                raise ConfigError(
                    f"{parameter}: {column!r} is not the position of one of {len(names)} columns."
                )
            elif not hasattr(self, "feature_names_in_"):
                raise ConfigError(
                    f"{parameter}: X has no column names, so '{column}' cannot be found. Give its position, or "
                    "pass a DataFrame; in a Pipeline, call set_output(transform='pandas')."
                )
            elif column not in names:
                raise ConfigError(f"{parameter}: X has no column '{column}'. {suggest(column, names)}")
            else:
                chosen.append(column)
        return tuple(chosen)

    def _settings(self, numbered: Sequence[str]) -> TrainingSettings:
        further = dict(self.settings or {})
        if clash := sorted(further.keys() & _OWN_KEYS):
            raise ConfigError(
                f"settings: '{clash[0]}' follows from the estimator's own parameters. Use those."
            )
        seed, protect = self.random_state, self._select("protect")
        nuisance = self._select("nuisance")
        unseen = {*nuisance, *numbered, *simulation_labels(protect, None)}
        derived: dict[str, Any] = {
            "inputs": [name for name in self._names() if name not in unseen]
            if self.features is None
            else self._select("features"),
            "nuisance": nuisance,
            "protect": protect,
            "discrete": self._select("discrete"),
            "steps": self.steps,
            "seed": int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)),
        }
        derived |= {"method": self.method, "lam": self.lam} if protect else {"method": "plain"}
        derived |= {"split": "none"} if self.folds is None else {"split": "folds", "folds": self.folds}
        return validate(TrainingSettings, further | derived, type(self).__name__)


_W = "sample_weight"
_UNPROTECTED = "No column is protected, so this is a plain classifier. Name the columns in `protect`."
_FEW = 2000
_TOO_FEW = (
    "There are only {:.0f} effective background rows. A classifier overfits so few, and the output can then be far "
    "from flat on new rows. Check it on those, or use `decorrelate`, which judges the flatness."
)


def _event_numbers(columns: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    if columns.keys().isdisjoint(NUMBER_NAMES):
        return ()
    numbered, _ = TableEvents(frame_tree(pd.DataFrame(columns), "X"), 0, 0).candidates(InputSettings())
    return tuple(
        numbered[key] for key in ("run", "luminosity_block", "event") if numbered and key in numbered
    )


def _calibrated(settings: TrainingSettings, background: float) -> TrainingSettings:
    """Each fold as a pair. No verdict follows a `fit`, so a bump from overfitting would pass unseen."""
    if settings.split != "folds" or settings.paired is not None or settings.folds > _MOST_PAIRS:
        return settings
    if not is_paired(settings, resolve(settings.method, settings.options), background):
        return settings
    return settings.model_copy(update={"paired": True, "folds": 2 * settings.folds})


def _doubted(classes: np.ndarray, y: Any) -> list[str]:
    """Words sort by chance, as with Higgs before QCD, and only the background is made flat."""
    first, second = classes.tolist()
    if is_plainly_signal(second, first, str(getattr(y, "name", ""))):
        return []
    return [
        f"{second!r} sorts last, so it is taken for the signal, and the output is made flat on {first!r}. If that is "
        f"the wrong way round, fit to y == {first!r}."
    ]


def _merged(rows: Labelled) -> Labelled:
    """Equal rows as one with their summed weight, so that a weight of two is a row given twice."""
    rows = rows.in_order()
    parts = rows.is_signal, rows.keys, *rows.columns.values()
    starts = np.flatnonzero(np.append(True, np.logical_or.reduce([part[1:] != part[:-1] for part in parts])))
    weights = np.add.reduceat(rows.weights, starts)
    return replace(rows.take(starts[weights != 0]), weights=weights[weights != 0])


def _logit(model: Model, score: np.ndarray) -> np.ndarray:
    low, high = model.score_range
    return logit(_EDGE + (1 - 2 * _EDGE) * (score - low) / (high - low))


def _calibrate(logits: np.ndarray, rows: Labelled) -> tuple[float, float, float]:
    """Platt scaling of the balanced classes, shifted to their real odds. The result rises with the score.

    The log-odds are not linear in a rank's logit, so the score itself is a second term.
    """
    size = np.abs(rows.weights)
    sides = rows.is_signal, ~rows.is_signal
    balanced = size / np.where(rows.is_signal, *(size @ side for side in sides)) * len(size) / 2
    terms = np.column_stack([logits, expit(logits)])
    fitted = LogisticRegression().fit(terms, rows.is_signal, balanced)
    if fitted.coef_.min() < 0:
        fitted = LogisticRegression().fit(terms * [1, 0], rows.is_signal, balanced)
    slope, linear = fitted.coef_[0]
    odds = np.log((rows.weights @ sides[0]) / (rows.weights @ sides[1]))
    return max(float(slope), _LEAST_SLOPE), float(linear), float(fitted.intercept_[0] + odds)

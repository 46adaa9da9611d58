"""What a user can choose about a training."""

from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from vhbb_decorr.foundation.loose_plugins import PluginName
from vhbb_decorr.foundation.settings import Settings


class TrainingSettings(Settings):
    """The method, the classifier and the schedule. A key left at null takes its tuned value."""

    method: PluginName = Field(
        "mind+quantile",
        description="A decorrelation method, or a penalty and transforms joined by '+'. 'plain' is none. "
        "Your own class is FILE.py:Class.",
    )
    lam: float | None = Field(
        None, ge=0, le=1e9, description="The penalty's multiplier λ; null is the method's own."
    )
    target_flatness: float | None = Field(
        None, gt=1, description="A 1/JSD to reach by adapting λ during training, in place of a fixed λ."
    )
    options: dict[str, dict[str, Any]] = Field(
        default_factory=dict, description="Settings of single methods, by name, such as {mode: {order: 1}}."
    )
    seed: int = Field(
        0, ge=0, lt=2**63, description="Fixes the initial weights, the batches and each event's random draw."
    )
    inputs: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="The classifier's input columns; null is the processor's, or else all that are fit for it.",
    )
    further_inputs: tuple[str, ...] = Field(
        (),
        description="Columns to add to the inputs. The processor's are added for a tuned method alone, and not "
        "if you set `inputs`.",
    )
    protect: tuple[str, ...] | None = Field(
        None, description="The columns whose background distribution must be kept; null is the processor's."
    )
    group: str | None = Field(
        None, description="The column whose values each get their own networks and regions; null is none."
    )
    discrete: tuple[str, ...] = Field((), description="Those of the protected columns that are categories.")
    nuisance: tuple[str, ...] = Field(
        (),
        description="Labels that only simulation has, such as the generator. The score is made independent of "
        "them, and never reads them.",
    )
    nuisance_lam: float = Field(
        100.0, ge=0, le=1e9, description="The multiplier of the penalty for depending on a nuisance."
    )
    per_process: bool = Field(
        False, description="Apply the penalty to each background process as well as to their sum."
    )
    max_events: int | None = Field(
        500_000,
        ge=1000,
        description="Of a run directory's simulated events, train on a random sample of about so many; null is "
        "all. Every event is scored and fitted.",
    )
    negative_weights: Literal["absolute", "signed"] = Field(
        "absolute", description="Whether an event of negative weight enters the loss as |w| or with its sign."
    )
    schedule: Literal["default", "paper"] = Field(
        "default", description="'default' is tuned; 'paper' is the published one, 30,000 steps long."
    )
    tuned: bool | None = Field(
        None,
        description="Choose λ, the schedule, shrinkage, folds and trees, where they are not set, from the size of "
        "the sample. null does so for tables and for methods that end in 'quantile'.",
    )
    steps: int | None = Field(None, ge=1, lt=2**30, description="Classifier updates; null is the schedule's.")
    batch_size: int | None = Field(
        None, ge=16, description="Events in a batch, half of them background; null is the schedule's."
    )
    learning_rate: float | None = Field(
        None, gt=0, description="Adam's rate for the classifier; null is the schedule's."
    )
    adversary_learning_rate: float | None = Field(
        None, gt=0, description="Adam's rate for the adversary; null is the schedule's."
    )
    adversary_steps: int | None = Field(
        None, ge=1, description="Adversary updates for each classifier update; null is the schedule's."
    )
    weight_decay: float | None = Field(
        None, ge=0, description="AdamW's decay of the classifier's weights; null is the schedule's."
    )
    shrinkage: float = Field(
        0.0,
        ge=0,
        lt=1,
        description="Pull each weight toward zero by this share of the learning rate in each step, which "
        "switches off useless inputs. Tuned, it follows the sample's size.",
    )
    hidden: tuple[PositiveInt, ...] = Field(
        (30, 30, 30), description="The widths of the classifier's ReLU layers."
    )
    trees: int | None = Field(
        None,
        ge=0,
        le=100_000,
        description="The most boosted trees whose logit is averaged with the network's; null is 400 for a tuned "
        "method that ends in 'quantile', and else none.",
    )
    gaussians: int = Field(
        1, ge=0, description="Components of the mixture that a score is drawn from; 0 is deterministic."
    )
    split: Literal["folds", "third", "none"] | None = Field(
        None,
        description="'folds' scores each event with a network trained on the other folds. 'third' trains on "
        "a third and scores the rest. 'none' trains on all, to score other events. null is the schedule's.",
    )
    folds: int = Field(2, ge=2, le=100, description="The number of folds. Tuned, it is 5, or 10 in pairs.")
    paired: bool | None = Field(
        None,
        description="Two folds share a network that trains on neither, and each calibrates the other's transform. "
        "With the split 'none', a fifth of the events does. null does so where `folds` is not set and each group has "
        "400 effective background events.",
    )
    working_point: float = Field(
        0.4, gt=0, lt=1, description="The signal efficiency at which flatness is checked and targeted."
    )
    background_efficiency: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="A working point as the share of the background that is kept, in place of `working_point`. "
        "A DDT is flat there, and null is its own efficiency.",
    )
    min_flatness: float | None = Field(
        None, ge=1, description="Warn if held-out 1/JSD is clearly below this; null is the method's own."
    )
    monitor_interval: int | None = Field(
        None, ge=1, description="Record held-out mutual information every so many steps; null is never."
    )
    device: Literal["auto", "cpu", "gpu"] = Field(
        "auto", description="Where to train; 'auto' takes a GPU if there is one."
    )
    threads: int | None = Field(
        None, ge=1, description="Networks trained at once on a CPU; null is OMP_NUM_THREADS, or all cores."
    )

    @property
    def open_keys(self) -> set[str]:
        """The keys that tuning may fill: those at null, and those at their default that nobody has set."""
        return {
            key
            for key, declared in type(self).model_fields.items()
            if (value := getattr(self, key)) is None
            or (value == declared.default and key not in self.model_fields_set)
        }

    @field_validator("inputs", "further_inputs", "protect", "discrete", "nuisance", mode="before")
    @classmethod
    def _several(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @field_validator("group")
    @classmethod
    def _none(cls, name: str | None) -> str | None:
        return None if name in ("none", "None", "") else name  # to YAML, none is a word

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lam is not None and self.target_flatness is not None:
            raise ValueError("give either 'lam' or 'target_flatness', since the target sets λ")
        for key in ("inputs", "protect", "discrete", "nuisance"):
            names = getattr(self, key) or ()
            if len(set(names)) < len(names):
                raise ValueError(f"'{key}' names '{max(names, key=names.count)}' twice")
        read = {*(self.inputs or ()), *self.further_inputs, *(self.protect or ()), self.group}
        for name in (name for name in self.nuisance if name in read):
            raise ValueError(
                f"the model never reads the nuisance '{name}', so it cannot be an input, protected or the group"
            )
        if (
            self.background_efficiency
            and self.working_point != type(self).model_fields["working_point"].default
        ):
            raise ValueError(
                "give either 'working_point' or 'background_efficiency', since both place the cut"
            )
        return self

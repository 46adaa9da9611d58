"""One MIND step, against a plain XLA loop and against the machine's matrix products."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import training_baselines as plain
from benchmarks.timing import Ratio, interleave
from benchmarks.training import plain_loop, toy
from vhbb_decorr import TrainingSettings, train
from vhbb_decorr.training.device import choose_device


def measure(scale: float) -> list[Ratio]:
    data, steps = toy(6000), max(round(1000 * scale), 2)
    loop = plain_loop(data)
    left, right = np.ones((plain.BATCH, 30), np.float32), np.ones((30, 30), np.float32)
    products = 5 * steps

    def multiply() -> None:
        for _ in range(products):
            left @ right

    def ours(updates: int) -> Callable[[], object]:
        # A whole call, so that preparing the events and checking the network count against us.
        settings = TrainingSettings(method="mind", steps=steps, adversary_steps=updates, split="third")
        return lambda: train(data, settings)

    contenders = {"plain": lambda: loop(steps), "two": ours(2), "one": ours(1), "numpy": multiply}
    with threadpool_limits(1):
        interleave(contenders, 1)
        seconds = interleave(contenders, 3)

    # Matrix products that are really done: forward, and backward for the weights and for the inputs.
    classifier, critic = (sum(n * m for n, m in pairwise(s)) for s in (plain.CLASSIFIER, plain.CRITIC))
    flop = 2 * plain.BATCH * (3.5 * classifier + 6 * critic)
    speed, limit = flop * steps / seconds["two"], 2 * left.size * 30 * products / seconds["numpy"]
    ms = {name: f"{1e3 * value / steps:.2f} ms" for name, value in seconds.items()}
    baseline = "a plain XLA loop, two adversary updates"
    return [
        Ratio(
            f"MIND step, {what}",
            baseline,
            seconds["plain"] / seconds[name],
            2,
            detail=f"{ms[name]} against {ms['plain']} on {choose_device('auto')}",
            by_cpu=seconds["plain"].cpu / seconds[name].cpu,
        )
        for what, name in (("two adversary updates", "two"), ("default (one update)", "one"))
    ] + [
        Ratio(
            "MIND step, FLOP/s",
            "numpy's float32 product, 1000 × 30 × 30",
            speed / limit,
            0.5,
            detail=f"{speed / 1e9:.0f} against {limit / 1e9:.0f} GFLOP/s",
        )
    ]

"""DisCo, from Kasieczka and Shih, arXiv:2001.05310."""

from collections.abc import Mapping, Sequence
from typing import Any

from vhbb_decorr import Batch, Method


class Disco(Method):
    """Minimise the squared distance correlation; needs no adversary (arXiv:2001.05310).

    It is exact and weighted. One continuous variable costs O(N log N); several, or a discrete one,
    form a vector whose distances cost O(N²).
    """

    lam = 12.0
    lam_grid = (0.0, 3.0, 8.0, 12.0, 20.0, 40.0)
    min_flatness = 4.0

    def schedule(self, name: str, group: Any) -> Mapping[str, float]:
        if name == "paper":  # its groups are jet counts
            return {"batch_size": 5000 if group == 3 else 2000}
        return {}

    def penalty(self, batch: Batch, adversary: Sequence[Any]) -> Any:
        from vhbb_methods.distance_correlation import by_pairs, by_sorting

        if len(batch.variables) == 1 and not batch.variables[0].levels:
            return by_sorting(batch.score, batch.protected[0], batch.weight)
        return by_pairs(batch.score, batch.encode(batch.protected), batch.weight)

"""Second derivatives of a density whose parameters fall into groups that hardly meet.

In a fit of several systems, each system's own parameters meet those of another only through the
shared exponents. So one axis of every system can be probed in the same gradient, and a Hessian
costs as many gradients as that of a single system.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


class Sparsity:
    """Groups of parameters with no second derivative between two groups. The rest are shared.

    Args:
        groups: The indices of each group's parameters.
        size: The number P of all parameters.
        device: Where the tensors live.

    Attributes:
        width: The number K of probes that a Hessian needs.
    """

    def __init__(self, groups: Sequence[Sequence[int]], size: int, device: torch.device) -> None:
        shared = sorted(set(range(size)).difference(*groups))
        probe, owner = [0] * size, [-1] * size
        for place, at in enumerate(shared):
            probe[at] = place
        for number, group in enumerate(groups):
            for place, at in enumerate(group):
                probe[at], owner[at] = len(shared) + place, number

        def as_index(numbers: Sequence[int]) -> Tensor:
            return torch.tensor(numbers, dtype=torch.long, device=device)

        self.width = max(probe, default=-1) + 1
        self.shared, self.groups = as_index(shared), [as_index(own) for own in groups if own]
        self._probe, owners = as_index(probe), as_index(owner)
        # What a probe changes in a group's own slopes comes from its step within that group.
        self._is_read = (owners[:, None] < 0) | (owners[:, None] == owners)

    def align(self, factors: Tensor) -> Tensor:
        """Turn factors (B, P, P) of a covariance into ones whose axes keep to the groups.

        The axes of the shared parameters move everything. Each other axis moves only its own
        group, with the shared parameters held.
        """
        basis = torch.linalg.qr(factors[:, self.shared].mT).Q
        along = factors @ basis
        rest, aligned = factors - along @ basis.mT, torch.zeros_like(factors)
        aligned[:, :, self.shared] = along
        for group in self.groups:
            aligned[:, group[:, None], group] = torch.linalg.qr(rest[:, group].mT).R.mT
        return aligned

    def merge(self, steps: Tensor) -> Tensor:
        """Add up the steps (B, P, P) along aligned axes, one in each row, to probes (B, K, P)."""
        probes = steps.new_zeros(len(steps), self.width, steps.shape[-1])
        return probes.index_add(1, self._probe, steps)

    def unmerge(self, changes: Tensor) -> Tensor:
        """Give the symmetric matrix (B, P, P) of which the probes measured (B, K, P)."""
        rows = changes[:, self._probe]
        return torch.where(self._is_read, rows, rows.mT.where(self._is_read.mT, 0.0))

    def unmerge_slopes(self, changes: Tensor, axes: Tensor) -> Tensor:
        """Give the slopes (B, P) of a number, from its changes (B, K) under the probes.

        The number must depend only on the shared parameters and on those of one group, which the
        mask ``axes`` marks.
        """
        return changes[:, self._probe].where(axes, 0.0)

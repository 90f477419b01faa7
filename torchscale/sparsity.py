"""This module makes the Hessian cheap when parameters fall into groups that hardly interact.

In a fit of several systems, each system's own parameters interact with those of another only
through the shared exponents. A Hessian is measured by *probes*, which are small steps after which
the gradient is evaluated again. One probe can step along an axis of every system at once, so the
Hessian costs as many gradients as that of a single system.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


class Sparsity:
    """A Sparsity lists groups of parameters, with no second derivative between any two groups.

    The parameters in no group are shared, and may interact with all others.

    Args:
        groups: The indices of each group's parameters.
        count: The number P of all parameters.
        device: Where the tensors live.

    Attributes:
        width: The number K of probes that a Hessian needs.
        shared: The indices of the shared parameters.
        groups: The indices of each group that is not empty.
    """

    def __init__(self, groups: Sequence[Sequence[int]], count: int, device: torch.device) -> None:
        shared = sorted(set(range(count)).difference(*groups))
        # Each shared parameter has a probe to itself. The k-th parameters of all groups share one.
        probe = [0] * count
        owner = [-1] * count  # the group of each parameter, or -1 if it is shared
        for place, parameter in enumerate(shared):
            probe[parameter] = place
        for number, group in enumerate(groups):
            for place, parameter in enumerate(group):
                probe[parameter], owner[parameter] = len(shared) + place, number

        def make_index(numbers: Sequence[int]) -> Tensor:
            return torch.tensor(numbers, dtype=torch.long, device=device)

        self.width = max(probe, default=-1) + 1
        self.shared = make_index(shared)
        self.groups = [make_index(group) for group in groups if group]
        self._probe = make_index(probe)
        # This marks the entries (i, j) of the Hessian that can be read from the probe of i. Those
        # are all for a shared i, and otherwise those within the group of i, whose slopes respond
        # only to the step within that group.
        owners = make_index(owner)
        self._is_read = (owners[:, None] < 0) | (owners[:, None] == owners)

    def align(self, factors: Tensor) -> Tensor:
        """Turn factors (B, P, P) of a covariance into ones whose axes keep to the groups.

        The axes of the shared parameters move everything. Each other axis moves only its own
        group, with the shared parameters held.
        """
        basis = torch.linalg.qr(factors[:, self.shared].mT).Q
        along = factors @ basis
        rest = factors - along @ basis.mT
        aligned = torch.zeros_like(factors)
        aligned[:, :, self.shared] = along
        for group in self.groups:
            aligned[:, group[:, None], group] = torch.linalg.qr(rest[:, group].mT).R.mT
        return aligned

    def merge(self, steps: Tensor) -> Tensor:
        """Add up the steps (B, P, P) along aligned axes, one in each row, to probes (B, K, P)."""
        probes = steps.new_zeros(len(steps), self.width, steps.shape[-1])
        return probes.index_add(1, self._probe, steps)

    def unmerge(self, changes: Tensor) -> Tensor:
        """Rebuild the Hessian (B, P, P) from the changes (B, K, P) of the slopes in the probes."""
        rows = changes[:, self._probe]
        return torch.where(self._is_read, rows, rows.mT.where(self._is_read.mT, 0.0))

    def unmerge_slopes(self, changes: Tensor, axes: Tensor) -> Tensor:
        """Rebuild the slopes (B, P) of a number, from its changes (B, K) under the probes.

        The number must depend only on the shared parameters and on those of one group, which the
        mask ``axes`` marks.
        """
        return changes[:, self._probe].where(axes, 0.0)

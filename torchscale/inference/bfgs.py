"""This module defines BFGS as a torch optimizer, for one problem or a batch of independent ones."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

_LOOK_EVERY = 4  # iterations between two tests of convergence, each of which waits for the device
_CLOSE = 1e-4  # the squared distance to the minimum, in widths, within which round-off may matter
_ROUND_OFF = 1e-5  # the share of a loss that an ill-conditioned factorisation may get wrong


class _Place(NamedTuple):
    """A _Place is a point of each of B problems, with the loss and the gradient there.

    The parameters are flattened, so ``points`` and ``gradients`` have shape (B, P), and ``losses``
    has shape (B,).
    """

    points: Tensor
    losses: Tensor
    gradients: Tensor


class BatchedBFGS(Optimizer):
    """BatchedBFGS minimises one loss, or a batch of independent losses, by BFGS.

    ``step`` takes a closure, as that of ``torch.optim.LBFGS`` does. The closure clears the
    gradients, computes the loss, calls ``backward`` and returns the loss. A loss of shape (B,)
    stands for B problems. Every parameter then has a first axis of length B, and the closure calls
    ``loss.sum().backward()``.

    Each problem has its own step length and its own inverse Hessian, so its result does not
    depend on the others. An iteration costs one call of the closure: a problem whose trial point
    is no better, or whose loss there is not finite, stays where it is and tries a shorter step
    next. The inverse Hessians are dense, which suits up to a few hundred parameters. The loss
    must not be random.

    Examples:
        >>> import torch, torchscale as ts
        >>> x = torch.tensor([[-3.0], [0.2]], dtype=torch.float64, requires_grad=True)
        >>> optimizer = ts.BatchedBFGS([x], max_iter=40)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x.square() - 1).square().sum(-1)  # two starts, and two minima
        ...     loss.sum().backward()
        ...     return loss
        >>> losses = optimizer.step(closure)
        >>> x.detach().round(decimals=4).flatten().tolist()
        [-1.0, 1.0]

    Args:
        params: The tensors to optimise, as one group.
        lr: The most by which one iteration may change any parameter.
        max_iter: The most iterations in one ``step``.
        tolerance: A problem is solved when g H g falls below this, where g is the gradient and H
            the inverse Hessian. For a negative log density, that is the squared distance to the
            minimum in standard deviations.
        min_length: A ``step`` gives a problem up when its trials have shrunk to this share of
            Newton's step. Raise it if you can supply a better ``inverse_hessian`` then.
        inverse_hessian: A first guess, of shape (P, P) or (B, P, P), over the flattened
            parameters. The default is the identity.

    Attributes:
        active: During a ``step``, a mask of the problems that are still being solved, or ``None``
            for all. A costly closure may skip the others, whose losses are ignored.
    """

    active: Tensor | None = None

    # torch wraps this method to hide it from its compiler, whose import takes over a second.
    _add_param_group = inspect.unwrap(Optimizer.add_param_group)

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1.0,
        *,
        max_iter: int = 20,
        tolerance: float = 1e-12,
        min_length: float = 0.0,
        inverse_hessian: Tensor | None = None,
    ) -> None:
        if not (lr > 0 and max_iter >= 1):
            raise ValueError(f"lr and max_iter must be positive, not {lr} and {max_iter}")
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "tolerance": tolerance,
            "min_length": min_length,
        }
        super().__init__(params, defaults)
        if inverse_hessian is not None:
            self._memory["inverse_hessian"] = inverse_hessian.detach()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Take the one group of parameters. They share an inverse Hessian, so a second is refused.

        Args:
            param_group: The tensors under the key ``"params"``, and any options, as in
                ``torch.optim``.
        """
        if self.param_groups:
            raise ValueError("BatchedBFGS takes only one group of parameters")
        self._add_param_group(param_group)

    @property
    def inverse_hessian(self) -> Tensor | None:
        """Return what the steps have learned of each problem's inverse Hessian, shape (B, P, P).

        Before the first step it is the guess that was passed, or ``None``.
        """
        return self._memory.get("inverse_hessian")

    @property
    def _memory(self) -> dict[str, Tensor]:
        """Return what is kept between steps. It is the state of the first parameter."""
        return self.state[self.param_groups[0]["params"][0]]

    @property
    def _trained(self) -> list[Tensor]:
        """Return the parameters that take a gradient."""
        return [tensor for tensor in self.param_groups[0]["params"] if tensor.requires_grad]

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Take up to ``max_iter`` iterations, and leave each parameter at its best point.

        Args:
            closure: A function that clears the gradients, computes the loss, calls ``backward`` and
                returns the loss. That is one number, or has shape (B,) for B problems.

        Returns:
            The loss at the new parameters, with the shape that the closure gives it. It is infinite
                for a problem that could not be evaluated. Each ``grad`` is the gradient there.
        """
        group, memory = self.param_groups[0], self._memory
        place, shape = self._evaluate(closure)
        count, dimension = place.points.shape
        identity = torch.eye(dimension, dtype=place.points.dtype, device=place.points.device)
        inverse = memory.get("inverse_hessian", identity).expand(count, dimension, dimension)
        lengths = torch.ones_like(place.losses)  # of the next trials, as shares of Newton's step
        if "lengths" in memory:  # a loss that has changed since the last step starts afresh
            lengths = memory["lengths"].where(memory["losses"] == place.losses, lengths)
        active = place.losses.isfinite()
        before = torch.full_like(place.losses, torch.inf)
        try:
            for iteration in range(group["max_iter"]):
                if iteration > 0 and iteration % _LOOK_EVERY == 0:
                    # This is the squared distance to the minimum. If it is small and has not
                    # halved since the last test, round-off prevents any further gain.
                    remaining = _compute_quadratic_form(inverse, place.gradients)
                    at_round_off = (remaining < _CLOSE) & (remaining > before / 2)
                    gaining = (remaining > group["tolerance"]) & (lengths > group["min_length"])
                    active = active & gaining & ~at_round_off
                    self.active = active
                    before = remaining
                    if not active.any():
                        break
                place, inverse, lengths = self._iterate(closure, place, inverse, lengths, active)
        finally:  # even after an interruption, the parameters are the best and not a trial
            self.active = None
            self._assign(place.points)
        for tensor, gradient in zip(self._trained, self._split(place.gradients), strict=True):
            tensor.grad = gradient.clone()
        memory.update(inverse_hessian=inverse, lengths=lengths, losses=place.losses)
        return place.losses.reshape(shape).clone()

    def _iterate(
        self,
        closure: Callable[[], Tensor],
        place: _Place,
        inverse: Tensor,
        lengths: Tensor,
        active: Tensor,
    ) -> tuple[_Place, Tensor, Tensor]:
        """Try one step of each active problem, and learn from it, with no read from the device.

        Args:
            closure: The closure of ``step``.
            place: The best point of each problem so far.
            inverse: The inverse Hessians, shape (B, P, P).
            lengths: The share of Newton's step to try, shape (B,).
            active: A mask of the problems that are still being solved, shape (B,).

        Returns:
            The new ``place``, ``inverse`` and ``lengths``.
        """
        points, losses, gradients = place
        direction = -(inverse @ gradients.unsqueeze(-1)).squeeze(-1)
        tried = torch.minimum(lengths, self.param_groups[0]["lr"] / direction.abs().amax(-1))
        step = (direction * tried.unsqueeze(-1)).where(active.unsqueeze(-1), 0.0)
        self._assign(points + step)
        trial, _ = self._evaluate(closure)

        # Next to the minimum, round-off hides a gain in the loss, but not one in the gradient.
        rise = trial.losses - losses
        remaining = _compute_quadratic_form(inverse, gradients)
        flatter = (remaining < _CLOSE) & (
            _compute_quadratic_form(inverse, trial.gradients) < remaining
        )
        flatter &= rise < _ROUND_OFF * losses.abs()
        better = active & ((rise < 0) | flatter)

        # A rejected trial still measures the curvature, unless it overshot by far.
        change = trial.gradients - gradients
        curvature = (step * change).sum(-1)
        expected_gain = -(step * gradients).sum(-1)
        informative = (curvature > 0) & (flatter | (rise < 3 * expected_gain))
        rho = torch.where(informative, 1 / curvature, 0.0)
        inverse = _update_inverse(inverse, step, change, rho)

        # Where the loss curves downwards BFGS learns nothing, so the step has to grow instead.
        longer = torch.where(curvature > 0, (4 * tried).clamp_max(1), 3 * tried)
        shorter = torch.where(informative, 0.5 * tried, 0.2 * tried)
        place = _Place(
            trial.points.where(better.unsqueeze(-1), points),
            trial.losses.where(better, losses),
            trial.gradients.where(better.unsqueeze(-1), gradients),
        )
        return place, inverse, longer.where(better, shorter).where(active, lengths)

    def _evaluate(self, closure: Callable[[], Tensor]) -> tuple[_Place, torch.Size]:
        """Call the closure, and return the present place and the shape of the loss.

        A problem whose loss or gradient is not finite gets an infinite loss and a gradient of zero.
        """
        with torch.enable_grad():
            loss = torch.as_tensor(closure()).detach()
        tensors, count = self._trained, loss.numel()
        if all(tensor.grad is None for tensor in tensors):
            raise ValueError("no parameter has a gradient: the closure must call backward")
        if count > 1 and any(tensor.shape[: loss.ndim] != loss.shape for tensor in tensors):
            raise ValueError(
                f"the loss has shape {tuple(loss.shape)}, so the shape of every parameter must "
                "begin with that. For a single problem, return a single number"
            )
        grads = [torch.zeros_like(t) if t.grad is None else t.grad for t in tensors]
        points = torch.cat([tensor.reshape(count, -1) for tensor in tensors], -1)
        gradients = torch.cat([grad.reshape(count, -1) for grad in grads], -1)
        losses = loss.reshape(count).to(points)
        usable = (losses + gradients.sum(-1)).isfinite()
        gradients = gradients.where(usable.unsqueeze(-1), 0.0)
        return _Place(points, losses.where(usable, torch.inf), gradients), loss.shape

    def _assign(self, points: Tensor) -> None:
        """Copy points of shape (B, P) into the parameters."""
        for tensor, part in zip(self._trained, self._split(points), strict=True):
            tensor.copy_(part)

    def _split(self, rows: Tensor) -> list[Tensor]:
        """Cut a tensor of shape (B, P) into pieces with the shapes of the parameters."""
        tensors = self._trained
        parts = rows.split([tensor.numel() // len(rows) for tensor in tensors], -1)
        return [p.reshape(t.shape).to(t.dtype) for p, t in zip(parts, tensors, strict=True)]


def _update_inverse(inverse: Tensor, step: Tensor, change: Tensor, rho: Tensor) -> Tensor:
    """Apply the BFGS formula to inverse Hessians (B, P, P), for a step and its gradient's change.

    Those have shape (B, P). ``rho``, of shape (B,), is 1 / (step . change), or 0 to skip a problem.
    """
    rho = rho[:, None, None]
    mapped = inverse @ change.unsqueeze(-1)
    cross = mapped * step.unsqueeze(-2)
    along = rho + rho.square() * (change.unsqueeze(-2) @ mapped)
    return inverse - rho * (cross + cross.mT) + along * step.unsqueeze(-1) * step.unsqueeze(-2)


def _compute_quadratic_form(matrix: Tensor, vector: Tensor) -> Tensor:
    """Compute v M v, shape (B,), for matrices (B, P, P) and vectors (B, P)."""
    return (vector.unsqueeze(-2) @ matrix @ vector.unsqueeze(-1))[:, 0, 0]

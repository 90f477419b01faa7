"""This module exports a result for other programs, as plain data or in ArviZ's container."""

from typing import Any

from torchscale.errors import InputError
from torchscale.plain_data import make_plain_data
from torchscale.results.findings import Findings

JSON_FORMAT = 1


def as_dict(result: Findings) -> dict[str, Any]:
    """Return the object that ``--json`` prints, made of dictionaries, lists, numbers and text."""
    reasons = None if result.plan is None else [reason.text for reason in result.plan.reasons]
    return make_plain_data(
        {
            "format": JSON_FORMAT,
            "points": len(result.data),
            "points_used": int(result.used.sum()),
            "log_likelihood": result.log_likelihood,
            "model": result.model,
            "parameters": result.parameters,
            "derived": result.derived,
            "undetermined": result.undetermined,
            "warnings": result.warnings,
            "notes": result.notes,
            "models": result.models,
            "stability": result.stability,
            "goodness": result.goodness,
            "sampling": result.sampling,
            "crossings": result.crossings,
            "agreement": result.agreement,
            "classes": result.classes,
            "growth": result.growth,
            "assumptions": result.assumptions,
            "against_omega": result.against_omega,
            "alone": result.alone,
            "tension": result.tension,
            "forecasts": result.forecasts,
            "optima": result.optima,
            "plan": reasons,
        }
    )


def as_arviz(result: Findings) -> Any:
    """Return the draws, chain by chain, and the fitted rows in ArviZ's container."""
    if result.growth:
        raise InputError("a fit against L alone has no chains; its draws are in result.samples")
    if result.sampling is None:
        raise InputError("this result has Laplace errors and no draws; fit with draws > 0")
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ, the extra 'arviz': pip install arviz") from None
    estimates = result.parameters | result.derived
    data, used = result.data, result.used
    chains = result.sampling.real_chains
    groups: dict[str, Any] = {
        # netCDF and DataTree read a slash as a path.
        "posterior": {
            name.replace("/", "_over_"): draws.reshape(chains, -1).numpy().copy()
            for name, draws in result.draws.items()
            if not estimates[name].fixed
        },
        "observed_data": {"A": data.A[used].numpy()},
        "constant_data": {name: getattr(data, name)[used].numpy() for name in ("L", "T", "dA")},
    }
    if result.diverged is not None:
        diverging = result.diverged.reshape(chains, -1).numpy().copy()
        groups["sample_stats"] = {"diverging": diverging}
    if data.h is not None:
        groups["constant_data"]["h"] = data.h[used].numpy()
    dims = {name: ["point"] for name in ("A", *groups["constant_data"])}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=dims)
    return arviz.from_dict(groups, dims=dims)

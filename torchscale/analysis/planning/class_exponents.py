"""This module turns the name of a universality class into the exponents that a fit holds."""

import math
from collections.abc import Collection
from dataclasses import replace

from torchscale.analysis.planning.planner import make_plan
from torchscale.analysis.request import Request
from torchscale.crosschecks.against_size import fit_against_size, is_against_size
from torchscale.crosschecks.catalogue import UniversalityClass, find_class
from torchscale.crosschecks.crossings import name_parameter
from torchscale.crosschecks.universality import LAWS_WITHOUT_CLASSES, identify_role
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.options import Options
from torchscale.fitting.pool_summary import summarise_maxima
from torchscale.model.frame import Frame
from torchscale.model.laws import LAWS, ScalingLaw, find_law


def hold_class_exponents(request: Request) -> Options:
    """Add the exponents of the class that the options name, if any, to their ``fix``.

    These are c1, and omega where it is well known. A free c2 is held too, if a quick first fit
    shows what kind of observable it belongs to.
    """
    data, options, _ = request
    if options.universality is None:
        return options
    known = find_class(options.universality, options.dim)
    law, fix = find_law(options.law), dict(options.fix)
    _check_law(known, law)
    to_learn = {*options.start, *options.free, *options.priors, *options.separate}
    is_held_elsewhere = known.c1 and "c1" in fix and not math.isclose(fix["c1"], known.c1[0])
    if "c1" in to_learn or is_held_elsewhere:
        raise InputError(f"the class {known.name} fixes c1; leave out the other setting of c1")
    has_c1 = not (is_against_size(data, options) or Frame.of(data).scans_only_h)
    if known.c1 and (options.peaks or has_c1):
        fix["c1"] = known.c1[0]
    says_corrections = options.order == 0 or options.corrections != "any" or "c3" in to_learn
    if known.omega and law is LAWS["power"] and not says_corrections:
        fix.setdefault("c3", known.omega)
    options = replace(options, fix=fix, dim=known.dim, universality=known.name)
    c2 = _find_c2_of_class(request._replace(options=options), known, {*fix, *to_learn})
    return replace(options, fix={**fix, **c2})


def _check_law(known: UniversalityClass, law: type[ScalingLaw]) -> None:
    """Refuse a law that a class does not follow. Only the BKT class has no c1."""
    laws_with_classes = [kind for name, kind in LAWS.items() if name not in LAWS_WITHOUT_CLASSES]
    is_bkt_class, is_bkt_law = known.c1 is None, law is LAWS["bkt"]
    if law not in laws_with_classes or is_bkt_class != is_bkt_law:
        needed = "bkt" if is_bkt_class else "power"
        raise InputError(f"the class {known.name} goes with --law {needed}")


def _find_c2_of_class(
    request: Request, known: UniversalityClass, given: Collection[str]
) -> dict[str, float]:
    """Find the class's c2 for each observable that is recognised, unless the user has set it."""
    data, options, _ = request
    labels = [label for label in data.observables if name_parameter(data, label) not in given]
    if "c2" in given or not labels:
        return {}
    rough = _estimate_roughly(request._replace(options=replace(options, scan=False)))
    exponents = {}
    for label in labels:
        role = identify_role(data, rough, label, [known])
        if role and (c2 := role.compute_c2(known)):
            exponents[name_parameter(data, label)] = c2[0]
    return exponents


def _estimate_roughly(request: Request) -> dict[str, Estimate]:
    """Estimate the parameters of a request with no sampling and no checks."""
    data, options, _ = request
    if is_against_size(data, options):
        return fit_against_size(data, options).result.parameters
    plan = make_plan(request)
    pool = find_maxima(plan.fill_errors(data), plan, plan.family)
    return summarise_maxima(pool, options.seed).estimates

"""Turning a universality class into the exponents that a fit holds."""

import math
from dataclasses import replace

from torchscale.analysis.planning.planner import make_plan
from torchscale.analysis.request import Request
from torchscale.crosschecks.against_size import fit_against_size, is_against_size
from torchscale.crosschecks.catalogue import find_class
from torchscale.crosschecks.crossings import c2_name
from torchscale.crosschecks.universality import LAWS_WITHOUT_CLASSES, identify_role
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.options import Options
from torchscale.fitting.pool_summary import summarise_maxima
from torchscale.model.frame import Frame
from torchscale.model.laws import LAWS, find_law


def hold_class_exponents(request: Request) -> Options:
    """Add the exponents of the class that the options name, if any, to their ``fix``.

    A free c2 is held too, if its rough value shows what kind of observable it belongs to.
    """
    data, options, _ = request
    if options.universality is None:
        return options
    known = find_class(options.universality, options.dim)
    law, fix = find_law(options.law), dict(options.fix)
    listed = [kind for name, kind in LAWS.items() if name not in LAWS_WITHOUT_CLASSES]
    if law not in listed or (known.c1 is None) != (law is LAWS["bkt"]):
        needed = "bkt" if known.c1 is None else "power"
        raise InputError(f"the class {known.name} goes with --law {needed}")
    loose = {*options.start, *options.free, *options.priors, *options.separate}
    if "c1" in loose or (known.c1 and not math.isclose(fix.get("c1", known.c1[0]), known.c1[0])):
        raise InputError(f"the class {known.name} fixes c1; leave out the other setting of c1")
    has_c1 = not (is_against_size(data, options) or Frame.of(data).scans_only_h)
    if known.c1 and (options.peaks or has_c1):
        fix["c1"] = known.c1[0]
    says_corrections = options.order == 0 or options.corrections != "any" or "c3" in loose
    if known.omega and law is LAWS["power"] and not says_corrections:
        fix.setdefault("c3", known.omega)
    options = replace(options, fix=fix, dim=known.dim, universality=known.name)
    free = {
        label: name
        for label in data.observables
        if not {name := c2_name(data, label), "c2"} & {*fix, *loose}
    }
    if not free:
        return options
    rough = _estimate_roughly(request._replace(options=replace(options, scan=False)))
    for label, name in free.items():
        role = identify_role(data, rough, label, [known])
        if role and (figure := role.c2(known)):
            fix[name] = figure[0]
    return replace(options, fix=fix)


def _estimate_roughly(request: Request) -> dict[str, Estimate]:
    data, options, _ = request
    if is_against_size(data, options):
        return fit_against_size(data, options).result.parameters
    plan = make_plan(request)
    pool = find_maxima(plan.fill_errors(data), plan, plan.family)
    return summarise_maxima(pool, options.seed).estimates

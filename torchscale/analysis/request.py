"""This module turns the arguments of ``fit`` into a ``Request``, before any work is done.

It selects and prepares the rows, puts the options into the names of the model, and refuses
whatever cannot be fitted.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchscale.analysis.exponent_names import translate_exponents
from torchscale.analysis.planning.members import specify_model
from torchscale.analysis.replay import match_to_plan
from torchscale.analysis.second_variable import check_h_column
from torchscale.crosschecks.against_size import is_against_size
from torchscale.data.repairs import repair_table
from torchscale.data.rows import parse_range
from torchscale.data.scaling_data import ScalingData
from torchscale.data.training_names import doubt_usual_compute
from torchscale.errors import InputError, describe_unknown_name
from torchscale.fitting.options import PLANNED, Options
from torchscale.fitting.plan import FitPlan
from torchscale.model.definition.noise import check_block_sizes
from torchscale.model.definition.specification import Specification
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import DistributionLaw, find_law
from torchscale.model.laws.decades import drop_faint_rows
from torchscale.model.laws.loss import ABOVE_LOWEST
from torchscale.model.posterior import LogPosterior

MOST_OBSERVABLES = 24  # Each adds a dozen parameters, and the work grows as their square.
MOST_SYSTEMS = 40  # With more, the dense algebra on all parameters outgrows the likelihoods.
# A ScalingGP brings these options with it.
_OF_THE_MODEL = (
    "order",
    "field_order",
    "law",
    "fix",
    "free",
    "priors",
    "paper",
    "control",
    "separate",
)


class Request(NamedTuple):
    """A Request holds what is to be fitted.

    Attributes:
        data: The selected rows, prepared for the law.
        options: The options, in the names of the model's parameters.
        model: A copy of the user's model, or a model with the user's kernel or mean. It is ``None``
            if everything is built in.
    """

    data: ScalingData
    options: Options
    model: ScalingGP | None


def check_request(arguments: Mapping[str, Any]) -> Request:
    """Check the arguments of ``fit``, which come by name, and return the request that they make.

    Raises:
        InputError: The data or the options cannot be used.
    """
    source, plan, defaults = arguments["data"], arguments["plan"], vars(Options())
    if not isinstance(source, ScalingData | ScalingGP):
        raise InputError(
            f"fit takes a ScalingData or a ScalingGP, not a {type(source).__name__}; make one "
            "with torchscale.read"
        )
    if misspelt := list(arguments["misspelt"]):
        raise InputError(describe_unknown_name("option", misspelt[0], defaults))
    # The keywords are the options that differ from their defaults, once Options has tidied them.
    tidied = vars(Options(**{name: arguments[name] for name in defaults}))
    keywords = {name: value for name, value in tidied.items() if value != defaults[name]}
    modules = {name: arguments[name] for name in ("kernel", "mean") if arguments[name] is not None}
    model = source if isinstance(source, ScalingGP) else None
    data = _select_rows(source.data if isinstance(source, ScalingGP) else source, arguments)
    data = data.to(tidied["device"] or data.device)
    _check_limits(data)
    if plan is not None:
        return _make_replay_request(data, plan, keywords, modules)
    if model is not None:
        keywords |= _read_options_of_model(model, {**keywords, **modules})
    return _make_new_request(data, Options(**keywords), model, modules)


def _select_rows(data: ScalingData, arguments: Mapping[str, Any]) -> ScalingData:
    """Repair a table, and keep the rows within the ranges that the arguments of ``fit`` give."""
    ranges = {name: arguments[name] for name in ("sizes", "t_range", "a_range")}
    selection = {name: parse_range(ends, name) for name, ends in ranges.items() if ends is not None}
    return repair_table(data.detach()).select(**selection)


def _make_new_request(
    data: ScalingData, options: Options, model: ScalingGP | None, modules: Mapping[str, Any]
) -> Request:
    """Make the request of a fit that has no plan yet. ``modules`` has any kernel and mean."""
    data = _add_notes(data, check_h_column(data, options))
    if len(data.systems) > 1 and is_against_size(data, options):
        raise InputError(
            "a fit at one T, or of the peaks, takes one system at a time; choose one with --where"
        )
    if is_against_size(data, options) or (model is not None and options.universality):
        if model is not None or modules:
            raise InputError("a class, the peaks and a fit against L need a table, not a ScalingGP")
        data, options = _translate(data, options)
        return Request(data, options, None)  # A fit against L checks the names in it by itself.
    data, options = _translate(_prepare_table(data, options), options)
    if model is not None and not model.is_stock:
        model = copy.deepcopy(model).to(data.device).double().train()
        model.set_data(data)
        LogPosterior(model).check_settings(options.start)
        return Request(data, options, model)
    _check_names(data, specify_model(options), options)
    if modules:
        model = _build_model_with_modules(data, options, modules)
    return Request(data, options, model)


def _build_model_with_modules(
    data: ScalingData, options: Options, modules: Mapping[str, Any]
) -> ScalingGP:
    """Build a model that has copies of the user's kernel and mean.

    If an order is left open, this model only lends those modules to the planned ones. It then gets
    an order that no planned model has, so that it is never mistaken for one of them.
    """
    settings = {}
    if "auto" not in (options.order, options.field_order):
        settings = {name: getattr(options, name) for name in ("fix", "free", "priors")}
    return ScalingGP(
        data,
        2 if options.order == "auto" else options.order,
        field_order=1 if options.field_order == "auto" else options.field_order,
        law=options.law,
        control=options.control,
        separate=options.separate,
        **settings,
        **copy.deepcopy(modules),
    )


def _translate(data: ScalingData, options: Options) -> tuple[ScalingData, Options]:
    """Put the options into the names of the model, and note in the table how they were read."""
    options, notes = translate_exponents(data, options)
    return _add_notes(data, notes), options


def _add_notes(data: ScalingData, notes: list[str]) -> ScalingData:
    if not notes:
        return data
    provenance = replace(data.provenance, notes=(*data.provenance.notes, *notes))
    return data.subset(torch.ones_like(data.L, dtype=torch.bool), provenance)


def _prepare_table(data: ScalingData, options: Options) -> ScalingData:
    """Return the table as its law needs it, which may be binned or lack rows that it cannot fit."""
    law = find_law(options.law)
    if law.describes_runs:
        data = _check_runs(data, options)
    if options.given_as is None:
        return law.prepared(data)
    if not issubclass(law, DistributionLaw):
        raise InputError("--given-as says what a distribution holds; add --law distribution")
    return drop_faint_rows(law.binned(data, options.given_as))


def _check_runs(data: ScalingData, options: Options) -> ScalingData:
    """Refuse a floor above the losses, and note if a run cannot cost 6 N D."""
    floor = options.fix.get("floor", 0.0)
    if floor > max(ABOVE_LOWEST * float(data.A.min()), 0.0):
        raise InputError(f"the floor is held at {floor:g}, but there is a loss of {data.A.min():g}")
    if doubt := doubt_usual_compute(*data.provenance.names[:2]):
        note = f"Since {doubt}, 6 N D is not the cost of a run. Give compute_optimal the true cost."
        return _add_notes(data, [note])
    return data


def _make_replay_request(
    data: ScalingData, plan: FitPlan, keywords: Mapping[str, Any], modules: Mapping[str, Any]
) -> Request:
    """Make the request to replay a plan, and refuse any option that would change its model."""
    if not isinstance(plan, FitPlan):
        raise InputError(f"plan must be the plan of a result, not a {type(plan).__name__}")
    planned = {name: getattr(plan.options, name) for name in PLANNED}
    data = match_to_plan(data, plan)
    options = translate_exponents(data, Options(**{**planned, **keywords}))[0]
    # The exponents of a class are among the plan's fixed values.
    options = replace(options, fix={**plan.options.fix, **options.fix})
    changed = [name for name in PLANNED if getattr(options, name) != planned[name]]
    if clashing := [*modules, *changed]:
        raise InputError(
            f"{clashing[0]} belongs to the plan: leave it out, or fit without the plan"
        )
    return Request(data, options, plan.model)


def _read_options_of_model(model: ScalingGP, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a ``ScalingGP`` brings, and refuse keywords that would set them too.

    A parameter that the user has frozen in the model counts as fixed, and one that was unfrozen
    does not.
    """
    if clashing := [name for name in _OF_THE_MODEL if name in keywords]:
        raise InputError(f"{clashing[0]} belongs to the model: give it to ScalingGP, not to fit")
    stated, frozen = model.specification, model.frozen()
    held_by_default = {name: p.held for part in model.parts for name, p in part.declared.items()}
    fix = {name: value for name, value in stated.fix.items() if name not in model.values()}
    for name, value in frozen.items():
        if name in stated.fix or value != held_by_default[name]:
            fix[name] = value
    return {
        "order": stated.order,
        "field_order": stated.field_order,
        "law": stated.law,
        "fix": fix,
        "free": [name for name in stated.free if name not in fix],
        "priors": {name: prior for name, prior in stated.priors.items() if name not in fix},
        "paper": stated.paper,
        "control": stated.control,
        "separate": stated.separate,
    }


def _check_limits(data: ScalingData) -> None:
    """Refuse a table that has too many observables or systems, or too large a block of errors."""
    if len(data.observables) > MOST_OBSERVABLES:
        raise InputError(
            f"there are {len(data.observables)} observables, and a joint fit takes at most "
            f"{MOST_OBSERVABLES}. Check the column of labels, or pick some with --where"
        )
    if len(data.systems) > 1:
        _check_systems(data)
    check_block_sizes(data.blocks)


def _check_systems(data: ScalingData) -> None:
    """Refuse several systems that cannot be fitted together."""
    if len(data.systems) > MOST_SYSTEMS:
        raise InputError(
            f"there are {len(data.systems)} systems, and a joint fit takes at most "
            f"{MOST_SYSTEMS}. Check the column of labels, or pick some with --where"
        )
    if both := sorted({part.observable for part in data.parts} & set(data.systems)):
        raise InputError(
            f"{both[0]!r} labels both an observable and a system, so a name such as "
            f"noise_{both[0]} would be unclear; give one of them another label"
        )
    # Along h, one observable may be at one T, since it shares the system's tc.
    masks = [
        data.mark_system(part.system) if data.scans_h else data.part == index
        for index, part in enumerate(data.parts)
    ]
    varies = [len(data.T[rows].unique()) > 1 for rows in masks]
    if any(varies) and not all(varies):
        lacking = data.parts[varies.index(False)].describe()
        raise InputError(f"all rows of {lacking} have one T; leave them out with --where")


def _check_names(data: ScalingData, specification: Specification, options: Options) -> None:
    """Refuse a setting that names no parameter, or that gives one a value which it cannot take.

    The names are checked against a model of at least order 2, so that one set of options can serve
    several orders.
    """
    order, field_order = max(specification.order, 2), max(specification.field_order, 2)
    largest = replace(specification, order=order, field_order=field_order, fix={}, pooled=False)
    posterior = LogPosterior.of(data, largest)
    pooled = LogPosterior.of(data, replace(largest, pooled=True)).declared
    # The names that only the pool has are let through. So are the bare forms of labelled names.
    exempt = {*pooled, *(parameter.name for parameter in pooled.values())} - set(posterior.declared)
    fix = {name: value for name, value in options.fix.items() if name not in exempt}
    start = {name: value for name, value in options.start.items() if name not in exempt}
    posterior.check_settings(fix, {*options.free, *options.priors} - exempt)
    posterior.check_settings(start)
    if len(data.observables) > 1 and CRITICAL_VALUE in (*options.fix, *options.priors):
        choices = " or ".join(f"{CRITICAL_VALUE}_{label}" for label in data.observables)
        raise InputError(f"each observable has its own critical value; name one, as {choices}")
    for name, value in start.items():
        if value == 0 and posterior.parameter(name).positive:
            raise InputError(f"{name} cannot start at 0; fix it at 0, or start it above")

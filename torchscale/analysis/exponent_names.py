"""This module translates the exponents that physicists quote into the parameters of the model.

Nu and omega always stand for c1 and c3. Eta and z each stand for a value of c2, but which value
depends on the kind of observable. That is told from a rough estimate of its c2, and from its name.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchscale.analysis.planning.search import find_starts
from torchscale.crosschecks.against_size import is_against_size
from torchscale.crosschecks.catalogue import Role, UniversalityClass, find_class, guess_role
from torchscale.crosschecks.crossings import name_parameter
from torchscale.data.readers.vocabulary import is_temperature
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.model.definition.aliases import (
    ALIASES,
    Alias,
    Aliases,
    Settings,
    check_separate,
    find_aliases,
)
from torchscale.model.definition.naming import rename_within_system
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.laws import declare_law, find_law
from torchscale.model.mapped_prior import Conversion
from torchscale.model.posterior import LogPosterior
from torchscale.model.priors import as_prior
from torchscale.results.records import Measured

_ROUGH_ERROR = 0.05  # A c2 that is found without corrections has about this error.
_LEAST_Z = 0.2  # An observable with a smaller power of L is neither a gap nor a time.


class _Reading(NamedTuple):
    """A _Reading says how eta or z gives the c2 of one observable, and what that is taken for."""

    label: str
    conversion: Conversion
    meaning: str


def translate_exponents(data: ScalingData, options: Options) -> tuple[Options, list[str]]:
    """Return the options with nu, omega, eta and z turned into c1, c3, c2 and ch.

    Notes that say how eta and z were read are returned too.
    """
    settings = Settings(options.fix, options.start, options.free, options.priors)
    of_c2 = [name for name in settings.names if re.fullmatch("(eta|z)(_.+)?", name)]
    aliases = dict(ALIASES)
    notes: list[str] = []
    if not is_against_size(data, options):
        law = find_law(options.law)
        aliases = dict(find_aliases(settings.names, law, data))
        if "z" in of_c2 and data.h is not None and is_temperature(data.provenance.h_name):
            of_c2.remove("z")
            aliases["z"] = [Alias("ch")]
            notes.append(f"{data.provenance.h_name} is read as a temperature, so z is ch.")
        if of_c2:
            declared = declare_law(law, Frame.of(data))
            of_c2 = [name for name in of_c2 if _stands_for_c2(name, declared)]
    if of_c2:
        c2_aliases, c2_notes = _find_c2_aliases(data, options, of_c2)
        aliases.update(c2_aliases)
        notes += c2_notes
    separate = check_separate(options.separate, find_law(options.law), data)
    return replace(options, separate=separate, **settings.translate(aliases)._asdict()), notes


def _stands_for_c2(name: str, declared: Collection[str]) -> bool:
    """Return whether a law has a c2, and no parameter of its own that is called eta or z."""
    bare_name = name.partition("_")[0]
    return "c2" in declared and name not in declared and bare_name not in declared


def _find_c2_aliases(
    data: ScalingData, options: Options, names: list[str]
) -> tuple[Aliases, list[str]]:
    """Find the c2 that each of some names, such as eta or z_gap, stands for, and a note on each."""
    rough = _estimate_c2(data, options)
    aliases: dict[str, list[Alias]] = {}
    notes = []
    for name in names:
        bare_name, _, wanted = name.partition("_")
        if wanted and wanted not in data.observables:
            continue  # The name is refused later, as any unknown name is.
        candidates = {label: c2 for label, c2 in rough.items() if label == wanted or not wanted}
        if bare_name == "eta":
            readings = list(_read_eta(data, options, name, candidates))
            needs = "a susceptibility, or an order parameter"
        else:
            readings = list(_read_z(candidates))
            needs = "a gap or a time"
        if not readings:
            raise InputError(
                f"{name} is the exponent of {needs}, and no observable with a free c2 looks like "
                "one. Set c2 itself"
            )
        if len(readings) > 1 and (bare_name == "z" or name in options.priors):
            choices = " or ".join(f"{bare_name}_{reading.label}" for reading in readings)
            raise InputError(f"{name} could be that of several observables; name one, as {choices}")
        aliases[name] = []
        for label, conversion, meaning in readings:
            aliases[name].append(Alias(name_parameter(data, label), conversion))
            notes.append(f"For {name}, {label or data.provenance.names[2]} is read as {meaning}.")
    return aliases, notes


def _read_z(rough: dict[str, float]) -> Iterator[_Reading]:
    """Read each observable that falls with L as a gap, and each that grows as a time."""
    for label, c2 in rough.items():
        if c2 < -_LEAST_Z:
            yield _Reading(label, Conversion(0.0, -1.0), "a gap: c2 = -z")
        elif c2 > _LEAST_Z:
            yield _Reading(label, Conversion(0.0, 1.0), "a time: c2 = z")


def _read_eta(
    data: ScalingData, options: Options, name: str, rough: dict[str, float]
) -> Iterator[_Reading]:
    """Read each observable whose c2 depends on eta, through beta/nu = (D - 2 + eta) / 2."""
    known_dim = options.dim
    if options.universality:
        known_dim = find_class(options.universality, options.dim).dim
    # A susceptibility has c2 = 2 - eta in any dimension, so for that any dimension will do.
    dim = known_dim or 2
    eta = _find_typical_value(options, name)
    for label, c2 in rough.items():
        role = _identify_role(label or data.provenance.names[2], c2, eta, dim)
        if role is None or not role.order:
            continue
        is_like_susceptibility = role.dim == 1 and role.order == -2
        if known_dim is None and not is_like_susceptibility:
            raise InputError(f"{name} gives the c2 of {role.title} only with --dim; add that")
        shift = role.dim * dim + role.order * (dim - 2) / 2
        formula = f"c2 = {shift:g} - eta" if shift else "c2 = -eta"
        if role.order == -1:
            formula += "/2"
        yield _Reading(label, Conversion(shift, role.order / 2), f"{role.title}: {formula}")


def _identify_role(column: str, c2: float, eta: float, dim: int) -> Role | None:
    """Tell what kind of observable a column is, in a made-up class that has the given eta."""
    known = UniversalityClass("", dim, None, ((dim - 2 + eta) / 2, 0.0), "")
    return guess_role(column, Measured(c2, _ROUGH_ERROR), [known], lambda _: 0.0)


def _find_typical_value(options: Options, name: str) -> float:
    """Return the mean of a name's prior, or its held value, or its start, or else zero."""
    if name in options.priors:
        try:
            return float(as_prior(name, options.priors[name]).mean.nan_to_num(0.0))
        except NotImplementedError:
            return 0.0
    return options.fix.get(name, options.start.get(name, 0.0))


def _estimate_c2(data: ScalingData, options: Options) -> dict[str, float]:
    """Estimate each c2 that is not held, from a plain collapse or from the growth with L."""
    fix = {name: value for name, value in options.fix.items() if name.startswith("c2")}
    labels = [
        label
        for label in data.observables
        if "c2" not in fix and name_parameter(data, label) not in fix
    ]
    if not is_against_size(data, options):
        return _collapse_for_c2(data, options, fix, labels)
    slopes = {}
    for label in labels:
        rows = data.observable == data.observables.index(label)
        L, A = data.L[rows].cpu().numpy(), data.A[rows].abs().cpu().numpy()
        sizes = np.unique(L[A > 0])
        if len(sizes) > 1:
            heights = [A[size == L].max() for size in sizes]
            slopes[label] = float(np.polyfit(np.log(sizes), np.log(heights), 1)[0])
    return slopes


def _collapse_for_c2(
    data: ScalingData, options: Options, fix: dict[str, float], labels: list[str]
) -> dict[str, float]:
    """Take each observable's c2 from a plain collapse of the first system that has it."""
    estimates: dict[str, float] = {}
    for system in data.systems:
        table = data.subset(data.mark_system(system))
        wanted = [
            label for label in labels if label in table.observables and label not in estimates
        ]
        if wanted:
            held = rename_within_system(fix, data.parts, system)
            plain = Specification(find_law(options.law), 0, 0, held)
            values = find_starts(LogPosterior.of(table, plain), {})[0]
            for label in wanted:
                estimates[label] = float(values.get(name_parameter(table, label), 0.0))
    return estimates

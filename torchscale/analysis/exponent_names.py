"""What eta and z mean for a table: each is a value of c2, for the right kind of observable."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchscale.analysis.planning.search import find_starts
from torchscale.crosschecks.against_size import is_against_size
from torchscale.crosschecks.catalogue import Role, UniversalityClass, find_class, role_of
from torchscale.crosschecks.crossings import c2_name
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
from torchscale.model.parameters import as_prior
from torchscale.model.posterior import LogPosterior
from torchscale.results.records import Measured

_ROUGH = 0.05  # the error of a c2 that is found without corrections
_LEAST_Z = 0.2  # a smaller power of L is no gap's and no time's


def use_own_names(data: ScalingData, options: Options) -> tuple[Options, list[str]]:
    """Turn nu, omega, eta and z into c1, c3, c2 and ch, with a note on how eta or z was read."""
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
        declared = declare_law(law, Frame.of(data)) if of_c2 else {}
        of_c2 = [n for n in of_c2 if "c2" in declared and not {n, n.split("_")[0]} & {*declared}]
    if of_c2:
        found, of_reading = _find_c2_aliases(data, options, of_c2)
        aliases, notes = aliases | dict(found), notes + of_reading
    separate = check_separate(options.separate, find_law(options.law), data)
    return replace(options, separate=separate, **settings.translate(aliases)._asdict()), notes


def _find_c2_aliases(
    data: ScalingData, options: Options, names: list[str]
) -> tuple[Aliases, list[str]]:
    rough, aliases, notes = _estimate_c2(data, options), {}, []
    for name in names:
        bare, _, label = name.partition("_")
        if label and label not in data.observables:
            continue  # which is refused later, as any unknown name is
        own = {each: c2 for each, c2 in rough.items() if each == label or not label}
        read = _read_eta if bare == "eta" else _read_z
        found = list(read(data, options, name, own))
        if not found:
            needs = (
                "a susceptibility, or an order parameter" if bare == "eta" else "a gap or a time"
            )
            raise InputError(
                f"{name} is the exponent of {needs}, and no observable with a free c2 looks like "
                "one. Set c2 itself"
            )
        if len(found) > 1 and (bare == "z" or name in options.priors):
            choices = " or ".join(f"{bare}_{each}" for each, _, _ in found)
            raise InputError(f"{name} could be that of several observables; name one, as {choices}")
        aliases[name] = [Alias(c2_name(data, each), conversion) for each, conversion, _ in found]
        notes += [
            f"For {name}, {each or data.provenance.names[2]} is read as {meaning}."
            for each, _, meaning in found
        ]
    return aliases, notes


def _read_z(
    data: ScalingData, options: Options, name: str, rough: dict[str, float]
) -> Iterator[tuple[str, Conversion, str]]:
    for label, c2 in rough.items():
        if c2 < -_LEAST_Z:
            yield label, Conversion(0.0, -1.0), "a gap: c2 = -z"
        elif c2 > _LEAST_Z:
            yield label, Conversion(0.0, 1.0), "a time: c2 = z"


def _read_eta(
    data: ScalingData, options: Options, name: str, rough: dict[str, float]
) -> Iterator[tuple[str, Conversion, str]]:
    dim = find_class(options.universality, options.dim).dim if options.universality else options.dim
    eta = _find_typical_value(options, name)
    for label, c2 in rough.items():
        # A susceptibility has c2 = 2 - eta in any dimension.
        role = _identify_role(label or data.provenance.names[2], c2, eta, dim or 2)
        if role is None or not role.order:
            continue
        if dim is None and (role.dim, role.order) != (1, -2):
            raise InputError(f"{name} gives the c2 of {role.title} only with --dim; add that")
        shift = role.dim * (dim or 2) + role.order * ((dim or 2) - 2) / 2
        formula = f"c2 = {shift:g} - eta" if shift else "c2 = -eta"
        formula += "/2" if role.order == -1 else ""
        yield label, Conversion(shift, role.order / 2), f"{role.title}: {formula}"


def _identify_role(column: str, c2: float, eta: float, dim: int) -> Role | None:
    known = UniversalityClass("", dim, None, ((dim - 2 + eta) / 2, 0.0), "")
    return role_of(column, Measured(c2, _ROUGH), [known], lambda _: 0.0)


def _find_typical_value(options: Options, name: str) -> float:
    if name in options.priors:
        try:
            return float(as_prior(name, options.priors[name]).mean.nan_to_num(0.0))
        except NotImplementedError:
            return 0.0
    return options.fix.get(name, options.start.get(name, 0.0))


def _estimate_c2(data: ScalingData, options: Options) -> dict[str, float]:
    """Estimate each c2 that is not held, from a plain collapse or from the growth with L."""
    fix = {name: value for name, value in options.fix.items() if name.startswith("c2")}
    labels = [each for each in data.observables if not {"c2", c2_name(data, each)} & fix.keys()]
    if not is_against_size(data, options):
        return _collapse_for_c2(data, options, fix, labels)
    slopes = {}
    for label in labels:
        own = data.observable == data.observables.index(label)
        L, A = data.L[own].cpu().numpy(), data.A[own].abs().cpu().numpy()
        sizes = np.unique(L[A > 0])
        if len(sizes) > 1:
            heights = [A[size == L].max() for size in sizes]
            slopes[label] = float(np.polyfit(np.log(sizes), np.log(heights), 1)[0])
    return slopes


def _collapse_for_c2(
    data: ScalingData, options: Options, fix: dict[str, float], labels: list[str]
) -> dict[str, float]:
    """Take each observable's c2 from a plain collapse of the first system that has it."""
    found: dict[str, float] = {}
    for system in data.systems:
        own = data.subset(data.mark_system(system))
        if wanted := [label for label in labels if label in own.observables and label not in found]:
            held = rename_within_system(fix, data.parts, system)
            plain = Specification(find_law(options.law), 0, 0, held)
            values = find_starts(LogPosterior.of(own, plain), {})[0]
            found |= {label: float(values.get(c2_name(own, label), 0.0)) for label in wanted}
    return found

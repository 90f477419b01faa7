"""This module lists the names that people give their columns, and tells what a name suggests.

The lists hold stems, which are names without case, accents, blanks, markup or unit. Compare them
with ``stem(name)``.
"""

import re
import unicodedata
from functools import lru_cache


def _split_words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name the size L, and the sides of a lattice.
SIZE = _split_words(
    "l size sizes length systemsize linearsize latticesize sizel distance codedistance"
)
SIDES = _split_words("lx ly lz nx")
# These names of a size have other meanings too, and so they yield to those in SIZE.
LIKELY_SIZE = SIDES | _split_words("n d ns sites nsites nspins")
TEMPERATURE = _split_words(
    "t temp temps temperature temperatures temperatur temperatura temperaturet kt kbt t/j kt/j "
    "1/t beta β betaj βj inversetemperature invt"
)
# A control parameter takes the role T. The likely names have other meanings too.
CONTROL = TEMPERATURE | _split_words("k p h h/j rho ρ coupling physicalerrorrate errorprobability")
LIKELY_CONTROL = _split_words(
    "u u/t g j j2 j2/j1 v w x q r mu μ lambda λ gamma γ delta δ alpha α kappa κ epsilon eps "
    "field disorder density prob probability rate parameter control"
)
FIELD = _split_words(
    "h hx hy hz hext hl h/j b bx bz bext field magneticfield externalfield longitudinalfield"
)
BOND_DIMENSION = _split_words(
    "chi χ chimax maxchi bond bonddim bonddimension maxdim maxbond maxbonddim"
)
# The inverse of such a quantity vanishes at a critical point, and so is the second variable.
GROWS_WITH_SIZE = BOND_DIMENSION | _split_words("1/t beta β betaj βj inversetemperature invt ltau")
SECOND_VARIABLE = FIELD | TEMPERATURE | GROWS_WITH_SIZE
# A setting tells one experiment from another, whether or not it could be scanned.
SETTING = (CONTROL | LIKELY_CONTROL) - _split_words("rate prob probability density") | _split_words(
    "eta η bias decoder model code noise noisemodel errormodel basis circuit lattice boundary bc "
    "dim dimension aspect aspectratio anisotropy spin dilution concentration doping"
)
OBSERVABLE = _split_words(
    "a y value mean avg average obs observable binder binderratio bindercumulant cumulant ratio "
    "u u4 u2 g b r m m2 m4 absm mabs mag magnetization magnetisation orderparameter chi χ sus "
    "susceptibility e energy c cv specificheat xi ξ xi/l ξ/l s entropy logicalerrorrate"
)
# These describe the run, and not the system.
BOOKKEEPING = _split_words(
    "index idx i id row no seed run replica rep repeat sample bin step sweep sweeps nsweeps mcs "
    "steps nsteps samples nsamples nmeas bins nbins runs trials shots time date seconds runtime "
    "walltime cputime duration timestamp thermalization thermalisation therm ntherm warmup burnin "
    "binsize rngseed randomseed task job jobid runid batch rank host hostname version strongid "
    "realization realisation iteration iter nruns maxshots maxerrors indexlevel0"
)
# These follow a column s. Unlike the other lists, this one holds names exactly as they are spelt.
DISTRIBUTION = _split_words("P P(s) P_s p(s) n_s n(s) pdf")
REPLICA = _split_words("run runid replica rep repeat seed rngseed chain")
CLOCK = _split_words("step sweep mcs iteration iter time t")
DURATION = _split_words("seconds walltime cputime runtime duration")
# These words mark a value as against its error, as in U_mean and U_err.
VALUE = _split_words("mean avg avrg ave av average value val estimate est level nominal")
SET = _split_words("set dataset setid id observable obs quantity")
SUCCESSES = _split_words("successes success succes failures failure fails errors hits events")
TRIALS = _split_words("trials shots attempts")
LIKELY_TRIALS = _split_words("n samples runs nrun total")
_ERROR = _split_words(
    "err errs error errors errorbar sigma σ std stdev stddev stderr stderror sd se sem unc "
    "uncertainty standarderror standarddeviation"
)
_ERROR_PREFIXES = _ERROR | {f"{word}of" for word in _ERROR} | {"d", "e", "delta", "δ"}
_ERROR_SUFFIXES = _ERROR | {"e", "delta"}


@lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    r"""Return a name without case, accents, blanks or markup: ``$\\beta$`` gives ``beta``."""
    return _strip_markup(name).casefold()


@lru_cache(maxsize=4096)
def stem(name: str) -> str:
    """Return a normalised name without its unit or gloss: ``T (K)`` gives ``t``."""
    return normalise(re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))


def singularise(name: str) -> str:
    """Return the stem of a name in the singular: ``Ls`` gives ``l``, and ``T_list`` gives ``t``."""
    # Names such as Ps and rho_s are observables of their own.
    plural = re.fullmatch(
        r"([LlTtKphNdAU]|(?!rhos)[^\W_]{3,})_?s|(\w+?)_?(?i:list|values|vals|array|arr|range)",
        name.strip(),
    )
    if plural and not name.endswith("_s"):
        return stem(plural[1] or plural[2])
    return stem(name)


def is_setting(name: str, are_whole: bool) -> bool:
    """Return whether a name is that of a physical parameter.

    If the values ``are_whole``, a single small letter such as r or p may only number the runs.
    """
    return stem(name) in SETTING and not (are_whole and re.fullmatch("[a-z]", name))


def is_temperature(h_name: str) -> bool:
    """Return whether a second variable is named as a temperature, as ``T`` and ``1/beta`` are."""
    return stem(h_name).removeprefix("1/") in TEMPERATURE


def is_mean(name: str) -> bool:
    """Return whether a name ends in a word like "mean"."""
    return is_mean_of(name, name.rpartition("_")[0])


def is_mean_of(name: str, quantity: str) -> bool:
    """Return whether a name is that of the quantity with a word like "mean" before or after it."""
    base = normalise(quantity)
    return bool(base) and any(normalise(name) in (base + word, word + base) for word in VALUE)


def stem_count_name(name: str) -> str:
    """Return the stem of a count's name without "number of": ``n_trials`` gives ``trials``."""
    return re.sub(r"^(?:numberof|num|n)(?=[a-z]{4})", "", stem(name))


def list_error_owners(name: str) -> set[str]:
    """Return the names whose error this name could be: ``dU`` and ``U_err`` give ``U``.

    They are in the form that ``list_spellings`` gives.
    """
    owners: set[str] = set()
    # "sem" is not the "se" of m, nor is "set" that of T.
    if normalise(name) in _ERROR or singularise(name) in SET | SIZE | BOOKKEEPING:
        return owners
    for text in {_strip_markup(name), _strip_markup(re.sub(r"\s*[(\[].*", "", name))}:
        folded = text.lower()
        owners |= {text[len(word) :] for word in _ERROR_PREFIXES if folded.startswith(word)}
        owners |= {text[: -len(word)] for word in _ERROR_SUFFIXES if folded.endswith(word)}
    return owners - {""}


def list_spellings(name: str) -> set[str]:
    """Return the forms in which a name may appear in its error's: ``M_mean`` gives ``M`` too."""
    without_unit = re.sub(r"\s*[(\[].*", "", name)
    without_average = re.sub(r"(?i)[_ ](?:avrg|ave?)$", "", name)
    forms = {_strip_markup(text) for text in (name, without_unit, without_average)}
    mean = r"(?i)^(?:mean|average|avr?g|ave?)|(?:mean|avr?g|average|value|est)$"
    spellings = forms | {re.sub(mean, "", form) for form in forms}
    if singularise(name) != stem(name):
        plural = r"(?:s|list|values|vals)$"
        spellings |= {re.sub(plural, "", form) for form in forms if len(form) > 1}
    return spellings - {""}


def is_error_word(name: str) -> bool:
    """Return whether a name is nothing but a word for an error."""
    return normalise(name) in _ERROR


def is_known(name: str) -> bool:
    """Return whether a name is a usual one for any kind of column."""
    is_count = stem_count_name(name) in SUCCESSES | TRIALS
    return is_count or stem(name) in BOOKKEEPING or suggest_role(name) is not None


def is_error(name: str) -> bool:
    """Return whether a name marks its column as an error, of whichever quantity."""
    if stem(name) in _ERROR | {"da", "dy", "dx"} or name.strip() in ("±", "+-", "+/-"):
        return True
    words = set(re.findall(r"[^\W\d_]+", name.casefold()))
    if words & {"rate", "logical", "physical", "probability"}:
        return False
    return bool(words & _ERROR or re.fullmatch(r"d_?[A-Z]\w?", name))


@lru_cache(maxsize=4096)
def suggest_role(name: str) -> str | None:
    """Return the role that a name suggests when taken alone, or ``None`` if it suggests none."""
    stems = {singularise(name), stem(name)}
    usual_names = {"L": SIZE | LIKELY_SIZE, "T": CONTROL, "A": OBSERVABLE, "set": SET}
    for role, names in usual_names.items():
        if stems & names:
            return role
    return "dA" if is_error(name) else None


def _strip_markup(name: str) -> str:
    """Return only the letters, digits and slashes of a name, without accents but in their case."""
    return re.sub(r"[^\w/]|_", "", unicodedata.normalize("NFKD", name))

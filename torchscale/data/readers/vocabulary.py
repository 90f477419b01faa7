"""The names of columns: the usual ones, and those of columns under several keys, as in JSON."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Where a nested column is. Strings are keys, and integers are positions in a list.
Keys = tuple[str | int, ...]


SIZE = _words("l size sizes length systemsize linearsize latticesize sizel distance codedistance")
SIDES = _words("lx ly lz nx")
# Names that also have other meanings, and so yield to those above.
LIKELY_SIZE = SIDES | _words("n d ns sites nsites nspins")
TEMPERATURE = _words(
    "t temp temps temperature temperatures temperatur temperatura temperaturet kt kbt t/j kt/j "
    "1/t beta β betaj βj inversetemperature invt"
)
CONTROL = TEMPERATURE | _words("k p h h/j rho ρ coupling physicalerrorrate errorprobability")
LIKELY_CONTROL = _words(
    "u u/t g j j2 j2/j1 v w x q r mu μ lambda λ gamma γ delta δ alpha α kappa κ epsilon eps "
    "field disorder density prob probability rate parameter control"
)
FIELD = _words(
    "h hx hy hz hext hl h/j b bx bz bext field magneticfield externalfield longitudinalfield"
)
BOND_DIMENSION = _words("chi χ chimax maxchi bond bonddim bonddimension maxdim maxbond maxbonddim")
# Those of which the inverse vanishes at a critical point, and so is the second variable.
GROWS_WITH_SIZE = BOND_DIMENSION | _words("1/t beta β betaj βj inversetemperature invt ltau")
SECOND_VARIABLE = FIELD | TEMPERATURE | GROWS_WITH_SIZE
# What tells one experiment from another, whether or not it could be scanned.
SETTING = (CONTROL | LIKELY_CONTROL) - _words("rate prob probability density") | _words(
    "eta η bias decoder model code noise noisemodel errormodel basis circuit lattice boundary bc "
    "dim dimension aspect aspectratio anisotropy spin dilution concentration doping"
)
OBSERVABLE = _words(
    "a y value mean avg average obs observable binder binderratio bindercumulant cumulant ratio "
    "u u4 u2 g b r m m2 m4 absm mabs mag magnetization magnetisation orderparameter chi χ sus "
    "susceptibility e energy c cv specificheat xi ξ xi/l ξ/l s entropy logicalerrorrate"
)
BOOKKEEPING = _words(
    "index idx i id row no seed run replica rep repeat sample bin step sweep sweeps nsweeps mcs "
    "steps nsteps samples nsamples nmeas bins nbins runs trials shots time date seconds runtime "
    "walltime cputime duration timestamp thermalization thermalisation therm ntherm warmup burnin "
    "binsize rngseed randomseed task job jobid runid batch rank host hostname version strongid "
    "realization realisation iteration iter nruns maxshots maxerrors indexlevel0"
)
DISTRIBUTION = _words("P P(s) P_s p(s) n_s n(s) pdf")  # as they are spelt, after a column s
REPLICA = _words("run runid replica rep repeat seed rngseed chain")
CLOCK = _words("step sweep mcs iteration iter time t")
DURATION = _words("seconds walltime cputime runtime duration")
VALUE = _words("mean avg avrg ave av average value val estimate est level nominal")
SET = _words("set dataset setid id observable obs quantity")
SUCCESSES = _words("successes success succes failures failure fails errors hits events")
TRIALS = _words("trials shots attempts")
LIKELY_TRIALS = _words("n samples runs nrun total")
_ERROR = _words(
    "err errs error errors errorbar sigma σ std stdev stddev stderr stderror sd se sem unc "
    "uncertainty standarderror standarddeviation"
)
_ERROR_PREFIXES = _ERROR | {f"{word}of" for word in _ERROR} | {"d", "e", "delta", "δ"}
_ERROR_SUFFIXES = _ERROR | {"e", "delta"}


@lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """A name without case, accents, blanks or markup: ``$\\beta$`` is ``beta``."""
    return _letters(name).casefold()


@lru_cache(maxsize=4096)
def stem(name: str) -> str:
    """The key of a name without its unit or gloss: ``T (K)`` is ``t``."""
    return normalise(re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))


def singularise(name: str) -> str:
    """The stem of one item of a list's name: ``Ls``, ``betas`` and ``T_list`` give l, beta, t."""
    # Names such as Ps and rho_s are observables of their own.
    plural = re.fullmatch(
        r"([LlTtKphNdAU]|(?!rhos)[^\W_]{3,})_?s|(\w+?)_?(?i:list|values|vals|array|arr|range)",
        name.strip(),
    )
    return stem(plural[1] or plural[2]) if plural and not name.endswith("_s") else stem(name)


def is_setting(name: str, are_whole: bool) -> bool:
    """Whether a name is a physical parameter's. With whole values, r or p may number the runs."""
    return stem(name) in SETTING and not (are_whole and re.fullmatch("[a-z]", name))


def is_temperature(h_name: str) -> bool:
    """Say whether a second variable is named as a temperature, as ``T`` and ``1/beta`` are."""
    return stem(h_name).removeprefix("1/") in TEMPERATURE


def is_mean(name: str) -> bool:
    """Whether a name ends in a word like "mean"."""
    return is_mean_of(name, name.rpartition("_")[0])


def is_mean_of(name: str, quantity: str) -> bool:
    """Whether a name is the quantity's with a word like "mean" attached."""
    own = normalise(quantity)
    return bool(own) and any(normalise(name) in (own + word, word + own) for word in VALUE)


def stem_count_name(name: str) -> str:
    """The stem of a count's name: ``n_trials`` is ``trials``."""
    return re.sub(r"^(?:numberof|num|n)(?=[a-z]{4})", "", stem(name))


def list_error_owners(name: str) -> set[str]:
    """The names, as ``list_spellings`` gives them, whose error this name could be."""
    owners: set[str] = set()
    # "sem" is not the "se" of m, nor is "set" that of T.
    if normalise(name) in _ERROR or singularise(name) in SET | SIZE | BOOKKEEPING:
        return owners
    for text in {_letters(name), _letters(re.sub(r"\s*[(\[].*", "", name))}:
        folded = text.lower()
        owners |= {text[len(word) :] for word in _ERROR_PREFIXES if folded.startswith(word)}
        owners |= {text[: -len(word)] for word in _ERROR_SUFFIXES if folded.endswith(word)}
    return owners - {""}


def list_spellings(name: str) -> set[str]:
    """The forms in which a name can be part of its error's name: ``M_mean`` gives ``M`` too."""
    forms = {_letters(name), _letters(re.sub(r"\s*[(\[].*", "", name))}
    forms.add(_letters(re.sub(r"(?i)[_ ](?:avrg|ave?)$", "", name)))
    mean = r"(?i)^(?:mean|average|avr?g|ave?)|(?:mean|avr?g|average|value|est)$"
    bare = {re.sub(mean, "", form) for form in forms}
    single = {re.sub(r"(?:s|list|values|vals)$", "", form) for form in forms if len(form) > 1}
    return (forms | bare | (single if singularise(name) != stem(name) else set())) - {""}


def is_error_word(name: str) -> bool:
    """Whether a name is nothing but a word for an error."""
    return normalise(name) in _ERROR


def is_known(name: str) -> bool:
    """Whether a name is a usual one for any kind of column."""
    counts = stem_count_name(name) in SUCCESSES | TRIALS
    return counts or stem(name) in BOOKKEEPING or suggest_role(name) is not None


def is_error(name: str) -> bool:
    """Whether a name marks an error, without saying of what."""
    if stem(name) in _ERROR | {"da", "dy", "dx"} or name.strip() in ("±", "+-", "+/-"):
        return True
    words = set(re.findall(r"[^\W\d_]+", name.casefold()))
    if words & {"rate", "logical", "physical", "probability"}:
        return False
    return bool(words & _ERROR or re.fullmatch(r"d_?[A-Z]\w?", name))


@lru_cache(maxsize=4096)
def suggest_role(name: str) -> str | None:
    """The role that a name suggests when taken alone."""
    word = singularise(name)
    families = {"L": SIZE | LIKELY_SIZE, "T": CONTROL, "A": OBSERVABLE, "set": SET}
    usual = (role for role, family in families.items() if {word, stem(name)} & family)
    return next(usual, "dA" if is_error(name) else None)


def _letters(name: str) -> str:
    return re.sub(r"[^\w/]|_", "", unicodedata.normalize("NFKD", name))


def shorten_names(paths: Sequence[Keys]) -> tuple[list[str], frozenset[int]]:
    """The shortest distinct names, and the columns that only accompany others.

    ``results.U.mean`` becomes ``U``, and the ``error`` beside it ``U.error``.
    """
    children: dict[Keys, set[str]] = defaultdict(set)
    for path in paths:
        parent, leaf, _ = _parts(path)
        children[parent].add(leaf)
    value_of = {parent: _value_key(leaves) for parent, leaves in children.items() if parent}
    cores: list[Keys] = []
    endings: list[Keys] = []
    minor = set()
    for index, path in enumerate(paths):
        parent, leaf, items = _parts(path)
        value = value_of.get(parent)
        if value and (leaf == value or is_error_word(leaf)):
            cores.append(parent + items)
            endings.append(() if leaf == value else (leaf,))
        elif value and not _is_axis_or_count(leaf):
            cores.append(parent)
            endings.append((leaf, *items))
            minor.add(index)
        else:
            cores.append(path)
            endings.append(())
        if items or any(str(part).startswith("_") for part in path):
            minor.add(index)
    shared = Counter(core[start:] for core in set(cores) for start in range(len(core)))
    names = [
        _joined((*_shortest(core, shared), *ending))
        for core, ending in zip(cores, endings, strict=True)
    ]
    return names, frozenset(minor)


def move_statistic_last(paths: Sequence[Keys]) -> list[Keys]:
    """The levels of a header, with ("mean", "U") turned into ("U", "mean")."""
    deep = [path for path in paths if len(path) > 1]
    firsts = {normalise(str(path[0])) for path in deep}
    if firsts & VALUE and any(map(is_error_word, firsts)):
        return [(*path[1:], *path[:1]) for path in paths]
    return list(paths)


def find_matching_paths(paths: Sequence[Keys], wanted: str) -> list[int]:
    """The columns whose paths end as wanted, with dots or underscores between the keys."""
    text = re.sub(r"\[(\d+)\]", r".\1", wanted).casefold()
    # A list of one item is stored as that item.
    for spelling in (text, text.removesuffix(".0")):
        for inner in (False, True):
            if found := [i for i, path in enumerate(paths) if spelling in _endings(path, inner)]:
                return found
    return []


def _joined(path: Keys) -> str:
    """A key that is a number is a size, and must not look like a list's index."""
    marks = ("_" if isinstance(key, str) and key[:1].isdigit() else "." for key in path[1:])
    return "".join(
        [str(path[0]), *(f"{mark}{key}" for mark, key in zip(marks, path[1:], strict=True))]
    )


def _endings(path: Keys, without_value: bool) -> set[str]:
    if without_value:
        parent, leaf, items = _parts(path)
        path = parent + items if normalise(leaf) in VALUE | {"name"} else ()
    starts = [start for start, key in enumerate(path) if isinstance(key, str)]
    # The last is the order before the statistic was moved.
    orders = [*(path[start:] for start in starts), path[-1:] + path[:-1]]
    return {mark.join(map(str, order)).casefold() for order in orders for mark in "._"}


def _parts(path: Keys) -> tuple[Keys, str, Keys]:
    """What stands before the last key, that key, and the positions after it."""
    last = max((i for i, key in enumerate(path) if isinstance(key, str)), default=0)
    return path[:last], str(path[last]) if path else "", path[last + 1 :]


def _value_key(leaves: set[str]) -> str | None:
    """The key of the measured value, if these keys describe one measurement."""
    usual = [leaf for leaf in leaves if normalise(leaf) in VALUE]
    if len(usual) == 1:
        return usual[0]
    others = [leaf for leaf in leaves if not is_error_word(leaf)]
    is_pair = len(others) == 1 < len(leaves) and not is_known(others[0])
    return others[0] if is_pair else None


def _is_axis_or_count(leaf: str) -> bool:
    return stem(leaf) in SIZE | CONTROL | SUCCESSES


def _shortest(core: Keys, shared: Counter[Keys]) -> Keys:
    for start in reversed(range(len(core))):
        first = core[start]
        is_word = isinstance(first, str) and not first[:1].isdigit() and first != "name"
        if is_word and shared[core[start:]] == 1:
            return core[start:]
    return core

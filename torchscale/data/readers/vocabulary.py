"""What columns are usually called."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SIZE = _words("l size sizes length systemsize linearsize latticesize sizel distance codedistance")
# Names that also have other meanings, and so yield to those above.
LIKELY_SIZE = _words("n d lx ly nx ns sites nsites nspins")
CONTROL = _words(
    "t temp temps temperature temperatures temperatur temperatura temperaturet kt kbt t/j kt/j "
    "1/t beta β betaj βj inversetemperature invt k p h h/j rho ρ coupling physicalerrorrate"
)
LIKELY_CONTROL = _words(
    "u u/t g j j2 j2/j1 v w x q r mu μ lambda λ gamma γ delta δ alpha α kappa κ epsilon eps "
    "field disorder density prob probability rate parameter control"
)
OBSERVABLE = _words(
    "a y value mean avg average obs observable binder binderratio bindercumulant cumulant ratio "
    "u u4 u2 g b r m m2 m4 absm mabs mag magnetization magnetisation orderparameter chi χ sus "
    "susceptibility e energy c cv specificheat xi ξ xi/l ξ/l s entropy logicalerrorrate"
)
BOOKKEEPING = _words(
    "index idx i id row no seed run replica rep repeat sample bin step sweep sweeps nsweeps mcs "
    "steps nsteps samples nsamples nmeas bins nbins runs trials shots time date seconds runtime"
)
SET = _words("set dataset setid id observable obs quantity")
SUCCESSES = _words("successes success succes failures failure fails errors hits events")
TRIALS = _words("trials shots attempts")
LIKELY_TRIALS = _words("n samples runs total")
_ERROR = _words(
    "err errs error errors errorbar sigma σ std stdev stddev stderr stderror sd se sem unc "
    "uncertainty standarderror standarddeviation"
)
_ERROR_PREFIXES = _ERROR | {f"{word}of" for word in _ERROR} | {"d", "e", "delta", "δ"}
_ERROR_SUFFIXES = _ERROR | {"e", "delta"}


def key(name: str) -> str:
    """A name without case, accents, blanks or markup: ``$\\beta$`` is ``beta``."""
    return _letters(name).casefold()


def stem(name: str) -> str:
    """The key of a name without its unit or gloss: ``T (K)`` is ``t``."""
    return key(re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))


def count_stem(name: str) -> str:
    """The stem of a count's name: ``n_trials`` is ``trials``."""
    return re.sub(r"^(?:numberof|num|n)(?=[a-z]{4})", "", stem(name))


def error_owners(name: str) -> set[str]:
    """The names, as ``spellings`` gives them, whose error this name could be."""
    owners: set[str] = set()
    if key(name) in _ERROR:  # "sem" is not the "se" of m
        return owners
    for text in {_letters(name), _letters(re.sub(r"\s*[(\[].*", "", name))}:
        folded = text.lower()
        owners |= {text[len(word) :] for word in _ERROR_PREFIXES if folded.startswith(word)}
        owners |= {text[: -len(word)] for word in _ERROR_SUFFIXES if folded.endswith(word)}
    return owners - {""}


def spellings(name: str) -> set[str]:
    """The forms in which a name can be part of its error's name: ``M_mean`` gives ``M`` too."""
    forms = {_letters(name), _letters(re.sub(r"\s*[(\[].*", "", name))}
    bare = {re.sub(r"(?i)^(?:mean|avg)|(?:mean|avg|average|value)$", "", form) for form in forms}
    return (forms | bare) - {""}


def is_error(name: str) -> bool:
    """Whether a name marks an error, without saying of what."""
    if stem(name) in _ERROR | {"da", "dy", "dx"} or name.strip() in ("±", "+-", "+/-"):
        return True
    words = set(re.findall(r"[^\W\d_]+", name.casefold()))
    if words & {"rate", "logical", "physical", "probability"}:
        return False
    return bool(words & _ERROR or re.fullmatch(r"d_?[A-Z]\w?", name))


def role_of(name: str) -> str | None:
    """The role that a name suggests when taken alone."""
    word = stem(name)
    families = {"L": SIZE | LIKELY_SIZE, "T": CONTROL, "A": OBSERVABLE, "set": SET}
    usual = (role for role, family in families.items() if word in family)
    return next(usual, "dA" if is_error(name) else None)


def _letters(name: str) -> str:
    return re.sub(r"[^\w/]|_", "", unicodedata.normalize("NFKD", name))

"""This module labels each table with the words of its path, and uses those labels.

A label gives the observable or the system of a table under ``set=file`` or ``system=file``. A label
such as ``U_err`` also shows that a file holds the errors of another.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import make_text_cells
from torchscale.data.readers.extract import Assignment, Extract
from torchscale.data.readers.paths import mask_own_values, split_path
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import Decision
from torchscale.errors import InputError, list_briefly


def label_by_path(extracts: Sequence[Extract]) -> list[str]:
    """Label each table with the words of its path that neither give L or T nor are in all paths.

    A table without such words is labelled with its name for A.
    """
    names = [" ".join(reversed(split_path(extract.table.source))) for extract in extracts]
    names = mask_own_values(names, list(map(list_stated_values, extracts)))
    words_by_table = [re.findall(r"[^\W_]+(?:\.\d+)?", name) for name in names]
    common = set.intersection(*map(set, words_by_table))
    return [
        "_".join(word for word in words if word not in common) or extract.layout.name("A")
        for words, extract in zip(words_by_table, extracts, strict=True)
    ]


def label_systems(extracts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Under ``system=file``, give each table's rows its label, and keep the chosen tables."""
    if options.by_file != "system" or "system" in extracts[0].values:
        return extracts
    labelled = {}
    for extract, label in zip(extracts, label_by_path(extracts), strict=True):
        systems = make_text_cells([label] * len(extract.table))
        labelled[extract] = replace(extract, values=extract.values | {"system": systems})
    return [labelled[extract] for extract in choose_labelled_tables(extracts, options)]


def choose_labelled_tables(extracts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Return the tables that ``where`` asks for, if their labels give the sets or the systems."""
    role = options.by_file
    if role is None or role not in options.where or role in extracts[0].values:
        return extracts
    labels = label_by_path(extracts)
    texts = options.where[role]
    wanted = {*texts, *(item.strip() for text in texts for item in text.split(","))}
    if wanted.isdisjoint(labels):
        raise InputError(
            f"there is no {role} {texts[0]!r}; the {role}s are "
            f"{list_briefly(dict.fromkeys(labels))}"
        )
    return [extract for extract, label in zip(extracts, labels, strict=True) if label in wanted]


def join_error_files(extracts: list[Extract], options: ReadOptions) -> list[Extract]:
    """Take a file like U_err_L8.dat as the errors of U_L8.dat, if both hold the same points."""
    has_roles = any({"dA", "set"} & {*extract.values, *options.columns} for extract in extracts)
    if has_roles or not options.needs_errors or not all(len(e.table) for e in extracts):
        return extracts
    labels_by_points: dict[tuple[bytes, ...], dict[Extract, str]] = defaultdict(dict)
    for extract, label in zip(extracts, label_by_path(extracts), strict=True):
        points = tuple(extract.values[role].tobytes() for role in "LTh" if role in extract.values)
        labels_by_points[points][extract] = label
    joined = {extract: extract for extract in extracts}
    for labels in labels_by_points.values():
        for errors, label in labels.items():
            owner = _find_owner(errors, labels)
            if owner is not None and owner in joined and errors.values["A"].min() >= 0:
                decision = Decision("", "it is named so")
                assignment = Assignment(decision, "", f"from the file {label!r}")
                layout = owner.layout._replace(roles=owner.layout.roles | {"dA": assignment})
                values = owner.values | {"dA": joined.pop(errors).values["A"]}
                joined[owner] = replace(owner, layout=layout, values=values)
    return list(joined.values())


def _find_owner(errors: Extract, labels: dict[Extract, str]) -> Extract | None:
    """Find the one table whose errors another's label says that it holds, if there is just one."""
    owner_names = vocabulary.list_error_owners(labels[errors])
    fits_any = vocabulary.is_error_word(labels[errors])  # a bare "err" does not say of what
    if not owner_names and not fits_any:
        return None
    owners = [
        extract
        for extract, label in labels.items()
        if extract is not errors and (fits_any or owner_names & vocabulary.list_spellings(label))
    ]
    return owners[0] if len(owners) == 1 else None


def list_stated_values(extract: Extract) -> list[float]:
    """List the values of L, T and h's inputs that the path or the comments of a table give."""
    table, roles = extract.table, extract.layout.roles
    values = []
    for role in ("L", "T"):
        if role in roles and roles[role].column and table[roles[role].column].stated.origin:
            values.append(extract.values[role][0])
    if "h" in roles:
        inputs = (table[number] for number in roles["h"].columns)
        values += [column.parsed.values[0] for column in inputs if column.stated.origin]
    return values

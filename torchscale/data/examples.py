"""This module finds the example tables that ship with the package."""

from pathlib import Path

from torchscale.errors import InputError, describe_unknown_name

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the tables inside the package; a checkout has them beside it.
_FOLDERS = (_PACKAGE / "example_data", _PACKAGE.parent / "examples" / "data")


def _find_tables() -> dict[str, Path]:
    """Return the path of each example table by its name."""
    folder = next((folder for folder in _FOLDERS if folder.is_dir()), _FOLDERS[0])
    return {path.stem: path for path in sorted([*folder.glob("*.dat"), *folder.glob("*.npz")])}


def list_example_names() -> list[str]:
    """Return the names of the tables that ship with the package."""
    return list(_find_tables())


def example_path(name: str = "ising3d-binder") -> Path:
    """Return the path of a table that comes with the package, for ``read``.

    Args:
        name: ``"ising3d-binder"``, ``"ising3d-susceptibility"`` or ``"ising3d-reweighted"``. All
            are Monte Carlo data of the 3D Ising model, and the last has three observables.
    """
    tables = _find_tables()
    if name not in tables:
        raise InputError(describe_unknown_name("example", name, tables))
    return tables[name]

"""How often a fit holds the known answer when the solvable models have no noise at all.

TORCHSCALE_DATA=FOLDER python benchmarks/exact_data.py
"""

import warnings

from tables import SET_ASIDE, exact_tables

import torchscale as ts


def main() -> None:
    warnings.simplefilter("ignore", ts.ScalingWarning)
    holds: dict[str, list[bool]] = {"all": [], "set aside": []}
    for table in exact_tables():
        result = ts.fit(table.data, draws=0, **table.options)
        intervals = [(result.parameters[n].interval, value) for n, value in table.truth.items()]
        own = [ends is not None and ends[0] <= value <= ends[1] for ends, value in intervals]
        holds["all"] += own
        holds["set aside"] += own if table.model in SET_ASIDE else []
        print(table.model, own, [warning.code for warning in result.warnings], flush=True)
    for group, each in holds.items():
        print(f"{group}: the 95% interval holds for {sum(each)} of {len(each)} estimates")


if __name__ == "__main__":
    main()

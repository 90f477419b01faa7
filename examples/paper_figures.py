"""Redo the figures of Harada, Phys. Rev. E 92, 012106 (2015), each from its config.

    python examples/paper_figures.py 1 --out runs/figures

The fits are studies, so an interrupted run resumes, and a finished one is only drawn again.
"""

import argparse
import sys
from pathlib import Path

from paper import artificial, ising

from torchscale.cli.exits import exit_status
from torchscale.cli.study_command import load_study, run_grid
from torchscale.output.canvas import rendered

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
FROM_FITS = {1: artificial.figure1, 2: artificial.figure2, 4: ising.figure4, 5: ising.figure5}


def make(number: int, args: argparse.Namespace) -> None:
    name = f"figure{number}-quick" if args.quick else f"figure{number}"
    grid, _ = load_study(args.configs / f"figure{number}.toml", args.quick)
    if number in FROM_FITS:
        fits = run_grid(grid, args.out / name, workers=args.workers, executor=args.scheduler)
        figure = FROM_FITS[number](grid, fits)
    else:
        figure = ising.figure3(grid)
    args.out.mkdir(parents=True, exist_ok=True)
    for form, content in rendered(figure).items():
        (args.out / f"{name}.{form}").write_bytes(content)
    print(f"Wrote {args.out / name}.png and .pdf")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figures", type=int, nargs="+", choices=range(1, 6))
    parser.add_argument("--out", type=Path, default=Path("runs/figures"), help="%(default)s")
    parser.add_argument("--configs", type=Path, default=CONFIGS, help="folder of figureN.toml")
    parser.add_argument("--quick", action="store_true", help="a few fits, to try the command")
    parser.add_argument("--workers", type=int, help="local processes (default: all cores)")
    parser.add_argument("--scheduler", help="address of a Dask scheduler")
    args = parser.parse_args(arguments)

    def make_all() -> None:
        for number in args.figures:
            make(number, args)

    return exit_status(make_all)


if __name__ == "__main__":
    sys.exit(main())

"""Train a ladder of small networks, predict a larger one from their collapse, and then train it.

    python examples/network_ladder.py --out ladder

The task is to name the next symbol of a made-up language, from the two before it. Some pairs are
common and most are rare, as words are, so a larger network or a longer training learns a few more
of them. Every row of the table is a finished run, with its own decay of the learning rate.
"""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchscale as ts

SYMBOLS, BATCH, LEARNING_RATE = 64, 256, 0.01
WIDTHS, STEPS = (8, 12, 16, 24, 32, 48), (250, 500, 1000, 2000, 4000)
LARGER = 96, 8000  # the width and the steps of the run to predict


class Language(NamedTuple):
    """A Language has every pair of symbols, its frequency, and the chances of the next symbol."""

    pairs: Tensor
    frequencies: Tensor
    following: Tensor

    @property
    def entropy(self) -> float:
        """Return the loss of a perfect model, which is the true floor."""
        return float(self.frequencies @ torch.special.entr(self.following).sum(-1))


class Outcome(NamedTuple):
    """An Outcome holds the fit of the ladder, and the larger run as predicted and as measured."""

    result: ts.Result
    predicted: float
    sd: float
    measured: float


def invent_language(seed: int) -> Language:
    """Give the pairs Zipf's frequencies, and each pair a few likely successors."""
    generator = torch.Generator().manual_seed(seed)
    pairs = torch.cartesian_prod(torch.arange(SYMBOLS), torch.arange(SYMBOLS))
    frequencies = (1.0 + torch.randperm(len(pairs), generator=generator)) ** -1.4
    following = (3 * torch.randn(len(pairs), SYMBOLS, generator=generator)).softmax(-1)
    return Language(pairs, frequencies / frequencies.sum(), following)


def train(language: Language, width: int, steps: int, seed: int) -> tuple[int, int, float]:
    """Train one network on fresh samples, and give its parameters, its tokens and its loss."""
    torch.manual_seed(seed)
    network = nn.Sequential(
        nn.Embedding(SYMBOLS, width),
        nn.Flatten(),
        nn.Linear(2 * width, 2 * width),
        nn.GELU(),
        nn.Linear(2 * width, SYMBOLS),
    )
    optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    rows = torch.multinomial(language.frequencies, steps * BATCH, replacement=True)
    for batch in rows.split(BATCH):
        targets = torch.multinomial(language.following[batch], 1).squeeze(-1)
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(language.pairs[batch]), targets).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():  # the language is small enough to give the loss exactly
        logits = network(language.pairs)
        losses = nn.functional.cross_entropy(logits, language.following, reduction="none")
    parameters = sum(parameter.numel() for parameter in network.parameters())
    return parameters, steps * BATCH, float(language.frequencies @ losses)


def run(
    seed: int,
    out: Path,
    widths: Sequence[int] = WIDTHS,
    lengths: Sequence[int] = STEPS,
    larger: tuple[int, int] = LARGER,
) -> Outcome:
    """Train the ladder, write its table to ``out``, fit that, and train the larger network."""
    language, table = invent_language(seed), out / "runs.csv"
    out.mkdir(parents=True, exist_ok=True)
    with table.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["params", "tokens", "loss"])
        for row, width in enumerate(widths):
            for column, steps in enumerate(lengths):
                writer.writerow(train(language, width, steps, 1000 * seed + 10 * row + column))
                file.flush()
    result = ts.fit(ts.read(table), law="loss")
    parameters, tokens, loss = train(language, *larger, 1000 * seed + 999)
    prediction = result.predict(parameters, tokens)
    return Outcome(result, float(prediction.mean), float(prediction.sd), loss)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/ladder"))
    args = parser.parse_args()
    torch.set_num_threads(1)  # which is fastest for such small networks
    result, predicted, sd, measured = run(args.seed, args.out)
    print(result, end="\n\n")
    print(f"The true floor is {invent_language(args.seed).entropy:.4f}.")
    print(f"Width {LARGER[0]}, {LARGER[1]} steps: predicted {predicted:.4f} +- {sd:.4f}.")
    print(f"It reached {measured:.4f}, which is {abs(measured - predicted) / sd:.1f} sd away.")
    print(f"Wrote {ts.write_report(result, args.out)}")


if __name__ == "__main__":
    main()

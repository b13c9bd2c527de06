"""Train a network on scikit-learn's handwritten digits, without its gradients."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from tqdm import trange

from torch_eki import TEKIOptimizer

TRAINING_ROWS = 1_400


def draw(history: Tensor, images: Tensor, guesses: Tensor, labels: Tensor) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 1))
    loss, accuracy = top.subplots(1, 2)
    loss.semilogy(history[:, 0], history[:, 1])
    loss.set(title="Training loss", xlabel="closure calls", ylabel="cross-entropy")
    accuracy.plot(history[:, 0], 100 * history[:, 2])
    accuracy.set(title="Unseen digits", xlabel="closure calls", ylabel="right, %")
    bottom.suptitle("Some unseen digits, and what the network reads (red if wrong)")
    for index, ax in enumerate(bottom.subplots(1, 14)):
        ax.imshow(images[index].reshape(8, 8).numpy(), cmap="gray_r")
        right = guesses[index] == labels[index]
        ax.set_title(int(guesses[index]), color="black" if right else "tab:red")
        ax.set_axis_off()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train for two epochs")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels, order = pixels.float() / 16, torch.randperm(len(labels))
    seen, unseen = order[:TRAINING_ROWS], order[TRAINING_ROWS:]

    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    optimizer = TEKIOptimizer(model.parameters(), loss_fn=cross_entropy, seed=arguments.seed)
    history = []
    for _ in trange(2 if arguments.quick else 18, desc="epochs", disable=None):
        for rows in seen[torch.randperm(len(seen))].split(128):
            x, y = pixels[rows], labels[rows]
            optimizer.step(lambda x=x, y=y: (model(x), y))
        with torch.no_grad():
            loss = float(cross_entropy(model(pixels[seen]), labels[seen]))
            guesses = model(pixels[unseen]).argmax(1)
        accuracy = float((guesses == labels[unseen]).float().mean())
        history.append((optimizer.evaluations, loss, accuracy))

    print(f"Closure calls: {optimizer.evaluations}")
    print(f"Training loss: {loss:.3f}")
    print(f"Unseen digits read rightly: {accuracy:.1%}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "digits.png"
    draw(torch.tensor(history), pixels[unseen], guesses, labels[unseen]).savefig(path)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()

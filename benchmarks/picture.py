"""Draw the README's picture from the last races: ``python -m benchmarks.picture``."""

import json
from pathlib import Path

from matplotlib.figure import Figure

RATIOS = Path("output/ratios.json")


def record(name, ratio):
    """Add a race's ratio to those kept so far."""
    RATIOS.parent.mkdir(exist_ok=True)
    earlier = json.loads(RATIOS.read_text()) if RATIOS.exists() else {}
    RATIOS.write_text(json.dumps(earlier | {name: ratio}, indent=1))


def main():
    every = json.loads(RATIOS.read_text())
    every.pop("sp500_volatility", None)  # nutpie hardly mixes on it.
    names, ratios = zip(*sorted(every.items(), key=lambda r: r[1]), strict=True)
    figure = Figure(figsize=(7, 0.9 + 0.21 * len(names)), layout="constrained")
    axes = figure.subplots()
    colours = ["#2a6f97" if ratio >= 1 else "#c8553d" for ratio in ratios]
    bars = axes.barh(names, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{r:.0f}x" if r >= 10 else f"{r:.2g}x" for r in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(0.9, ratios[0] / 2), 1.8 * ratios[-1]), ymargin=0.01)
    axes.set_xlabel("effective draws a second, as a multiple of nutpie's")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig("docs/speed.png", dpi=110)


if __name__ == "__main__":
    main()

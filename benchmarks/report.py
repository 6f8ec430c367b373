"""Tabulate the last races, and draw the README's picture: ``python -m benchmarks.report``."""

import json
from pathlib import Path

from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.catalogue import SETS
from benchmarks.measuring import figure, header, row
from pymc_augment.analysis.agreement import LEAST_ESS

RESULTS = Path("output/races.json")
TITLES = "model", "x call", "x sampling", "call, s", "gap (limit)", "posterior"


def record(name, found):
    """Add a race's figures to those kept so far."""
    RESULTS.parent.mkdir(exist_ok=True)
    earlier = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.write_text(json.dumps(earlier | {name: found}, indent=1))


def cells(name, found):
    """Return a race's row of the table."""
    verdict = "agrees" if found["gap"] < found["limit"] else "DISAGREES"
    for key, who in (("ess", "our"), ("nuts_ess", "the reference's")):
        verdict += f"; {who} ESS is {found[key]:.0f}" * (found[key] < LEAST_ESS)
    verdict += f"; the reference diverges in {found['divergent']:.0%}" * (
        found["divergent"] >= 0.01
    )
    verdict += "; warns" * bool(found["warnings"]) + "; fails the audit" * (not found["audit"])
    rates = (figure(found[key]) for key in ("call", "sampling", "seconds"))
    return name, *rates, f"{found['gap']:.1f} ({found['limit']:.1f})", verdict


def draw(ratios):
    """Save a bar for each model's ratio."""
    names, ratios = zip(*sorted(ratios.items(), key=lambda pair: pair[1]), strict=True)
    picture = Figure(figsize=(7, 0.7 + 0.21 * len(names)), layout="constrained")
    axes = picture.subplots()
    colours = ["#2a6f97" if ratio >= 1 else "#c8553d" for ratio in ratios]
    bars = axes.barh(names, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{r:.0f}x" if r >= 10 else f"{r:.2g}x" for r in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(0.9, ratios[0] / 2), 1.8 * ratios[-1]), ymargin=0.02)
    axes.set_xlabel("effective draws a second of the whole call, as a multiple of nutpie's")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    picture.savefig("docs/speed.png", dpi=110)


def main():
    every = json.loads(RESULTS.read_text())
    header(*TITLES)
    for title, members in SETS.items():
        own = {b.__name__: every[b.__name__] for b in members if b.__name__ in every}
        if not own:
            continue
        means = (gmean([found[key] for found in own.values()]) for key in ("call", "sampling"))
        row(f"**{title}**", *(f"**{figure(mean)}**" for mean in means), "", "", "")
        for name, found in own.items():
            row(*cells(name, found))
    unseen = [build.__name__ for build in (*SETS["third"], *SETS["fourth"])]
    if every.keys() >= set(unseen):
        draw({name: every[name]["call"] for name in unseen})


if __name__ == "__main__":
    main()

"""Samples as a table, as verdicts on the targets, and as a chart."""

import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from settings import WORKLOADS, Results, Sample

# peer, ours, workload, figure, and the least that the peer's figure over ours may be
TARGETS = (
    ("envoy-jwt", "capgate-jwt", "hot", "cpu_us", 4),
    ("envoy-jwt", "capgate-jwt", "cold", "cpu_us", 2.7),
    ("envoy-jwt", "capgate-jwt", "forged", "cpu_us", 2.3),
    ("envoy-jwt", "capgate-jwt", "hot", "p99_us", 3),
    ("envoy-jwt", "capgate-jwt", "hot", "rss_load_mib", 4),
    ("haproxy-jwt-rs256", "capgate-jwt", "hot", "cpu_us", 2.6),
    ("nginx", "capgate-jwt", "hot", "cpu_us", 0.95),
    ("nginx", "capgate", "hot", "cpu_us", 1 / 1.1),
    ("capgate", "capgate-audit", "hot", "cpu_us", 1 / 1.15),
    ("capgate-jwt", "capgate-headers", "ordinary", "cpu_us", 1 / 1.05),
    ("capgate-jwt", "capgate-mcp", "tool", "cpu_us", 1 / 1.3),
)
MOST_MIB = 20


def medians(samples: Sequence[Sample]) -> Sample:
    return {figure: statistics.median(s[figure] for s in samples) for figure in samples[0]}


def markdown(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = [heading, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def table(results: Results) -> str:
    """A Markdown table of the medians, with the range of the primary figure."""

    def cell(value: float) -> str:
        return "" if math.isnan(value) else f"{value:.1f}" if value < 1000 else f"{value:.0f}"

    figures = list(next(iter(results.values()))[0])
    rows = []
    for case, samples in results.items():
        cpu = [sample["cpu_us"] for sample in samples]
        rows.append(
            [*case, *map(cell, medians(samples).values()), f"{min(cpu):.1f}-{max(cpu):.1f}"]
        )
    return markdown(["proxy", "workload", *figures, "cpu_us range"], rows)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def verdicts(results: Results) -> Iterator[str]:
    """For the cases that were measured."""
    found = {case: medians(samples) for case, samples in results.items()}
    for peer, ours, workload, figure, least in TARGETS:
        if (peer, workload) in found and (ours, workload) in found:
            ratio = found[peer, workload][figure] / found[ours, workload][figure]
            name = f"{peer} over {ours}, {workload}, {figure}"
            yield f"{name}: {ratio:.3f}, at least {least:.3g}: {verdict(ratio >= least)}"
    if ("capgate", "hot") in found:
        resident = found["capgate", "hot"]["rss_load_mib"]
        private = found["capgate", "hot"]["private_load_mib"]
        yield (
            f"capgate, hot: {resident:.1f} MiB resident ({private:.1f} private),"
            f" under {MOST_MIB}: {verdict(resident < MOST_MIB)}"
        )


def chart(results: Results, path: Path) -> None:
    """CPU a request for each kind of token."""
    panels = {
        workload: {p: medians(it)["cpu_us"] for (p, w), it in results.items() if w == workload}
        for workload in ("hot", "cold", "forged")
        if any(w == workload for _, w in results)
    }
    heights = [len(costs) for costs in panels.values()]
    figure = Figure((7, 1.4 + 0.27 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for axes, (workload, costs) in zip(grid[:, 0], panels.items(), strict=True):
        names = sorted(costs, key=costs.__getitem__, reverse=True)
        colours = ["#1668b8" if name.startswith("capgate") else "#a9b1ba" for name in names]
        bars = axes.barh(names, [costs[name] for name in names], color=colours)
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set_title(f"Token: {WORKLOADS[workload].title}", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    grid[-1, 0].set_xlabel("µs of CPU a request; shorter is better")
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path)

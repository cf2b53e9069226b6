"""Samples as tables, as verdicts on the targets, and as a chart."""

import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from settings import WORKLOADS, Results, Sample

# workload, figure, one proxy, another, and the most that the first's figure over the other's may be
TARGETS = (
    ("hot", "cpu_us", "capgate", "baseline", 0.9),
    ("cold", "cpu_us", "capgate", "baseline", 0.7),
    ("forged", "cpu_us", "capgate", "baseline", 0.75),
    ("connect", "cpu_us", "capgate", "baseline", 0.8),
    ("download", "cpu_us", "capgate", "baseline", 0.85),
    ("upload", "cpu_us", "capgate", "baseline", 0.85),
    ("redis", "cpu_us", "capgate", "baseline", 0.8),
    ("hot", "cpu_us", "capgate", "envoy-jwt", 1 / 4),
    ("cold-eddsa", "cpu_us", "capgate", "envoy-jwt", 1 / 2.7),
    ("forged-eddsa", "cpu_us", "capgate", "envoy-jwt", 1 / 2.3),
    ("hot", "busy_p99_us", "capgate", "envoy-jwt", 1 / 3),
    ("hot", "resident_mib", "capgate", "envoy-jwt", 1 / 4),
    ("hot", "cpu_us", "capgate", "haproxy-jwt", 1 / 2.6),
    ("hot", "cpu_us", "capgate", "nginx", 1 / 0.95),
    ("hot", "cpu_us", "capgate-audit", "capgate", 1.15),
    ("hot", "cpu_us", "capgate-headers", "capgate", 1.05),
    ("tool", "cpu_us", "capgate-mcp", "capgate", 1.3),
)
MOST_MIB = 20
CHARTED = ("hot", "cold", "forged", "cold-es256", "connect")
CHARTED_PROXIES = {
    "capgate": "capgate",
    "nginx": "nginx, no checks",
    "haproxy-jwt": "HAProxy with JWT",
    "envoy-jwt": "Envoy with JWT",
}


def median(samples: Sequence[Sample], figure: str) -> float:
    return statistics.median(sample[figure] for sample in samples)


def ratios(samples: Sequence[Sample], others: Sequence[Sample], figure: str) -> list[float]:
    """One for each round."""
    return [one[figure] / other[figure] for one, other in zip(samples, others, strict=True)]


def markdown(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = [heading, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def table(results: Results) -> str:
    """Medians, and each proxy's CPU over that of the first that ran the same workload."""
    rows: list[list[str]] = []
    firsts: dict[str, list[Sample]] = {}
    for (proxy, workload), samples in results.items():
        first = firsts.setdefault(workload, samples)
        each = ratios(samples, first, "cpu_us")
        ratio = f"{statistics.median(each):.2f} ({min(each):.2f}-{max(each):.2f})"
        title, ratio = (WORKLOADS[workload].title, "") if first is samples else ("", ratio)
        cpu, user, resident, private = (
            f"{median(samples, figure):.1f}"
            for figure in ("cpu_us", "user_us", "resident_mib", "private_mib")
        )
        rows.append([title, proxy, cpu, user, ratio, resident, private])
    heading = ["Load", "Proxy", "CPU, µs", "User, µs", "Ratio", "Resident, MiB", "Private, MiB"]
    return markdown(heading, rows)


def latency_table(results: Results) -> str:
    figures = ("added_p50_us", "added_p99_us", "busy_p99_us")
    rows = [
        [proxy, *(f"{median(samples, figure):.0f}" for figure in figures)]
        for (proxy, workload), samples in results.items()
        if workload == "hot"
    ]
    heading = ["Proxy", "Added at the median, µs", "Added at p99, µs", "p99 at full load, µs"]
    return markdown(heading, rows) if rows else ""


def verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def verdicts(results: Results) -> Iterator[str]:
    """For the cases that were measured."""
    for workload, figure, one, other, most in TARGETS:
        if (one, workload) in results and (other, workload) in results:
            each = ratios(results[one, workload], results[other, workload], figure)
            ratio, name = statistics.median(each), f"{one} over {other}, {workload}, {figure}"
            yield f"{name}: {ratio:.3f}, at most {most:.3g}: {verdict(ratio <= most)}"
    if ("capgate", "hot") in results:
        resident = median(results["capgate", "hot"], "resident_mib")
        yield f"capgate, hot: {resident:.1f} MiB, under {MOST_MIB}: {verdict(resident < MOST_MIB)}"


def chart(results: Results, path: Path) -> None:
    """CPU a request, with a panel for each of the usual loads."""
    # Only a chart needs it, and it is slow to load.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    panels: dict[str, dict[str, float]] = {}
    for (proxy, workload), samples in results.items():
        if workload in CHARTED and proxy in CHARTED_PROXIES:
            panels.setdefault(workload, {})[CHARTED_PROXIES[proxy]] = median(samples, "cpu_us")
    heights = [len(costs) for costs in panels.values()]
    figure = Figure((7, 1.4 + 0.3 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for axes, (workload, costs) in zip(grid[:, 0], panels.items(), strict=True):
        names = sorted(costs, key=costs.__getitem__, reverse=True)
        colours = ["#1668b8" if name == "capgate" else "#a9b1ba" for name in names]
        bars = axes.barh(names, [costs[name] for name in names], color=colours)
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set_title(WORKLOADS[workload].title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    grid[-1, 0].set_xlabel("µs of CPU a request; shorter is better")
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path)

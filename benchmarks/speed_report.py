"""The tables and the plot that ``benchmarks.speed`` makes of its figures."""

import math

from matplotlib.figure import Figure

from benchmarks.study import markdown
from benchmarks.timed import OURS

COLUMNS = [100, 1000, 10**4, 10**5, 10**6]
#: Our job, the peer's, n, and the ratio of their time to ours that we aim for.
RACES = [
    ("Turnbull", "surpyval Turnbull", 10**6, 15),
    ("CoxPH", "survival survreg", 10**5, 2),
    ("ProportionalOdds npmle", "survival survreg", 10**5, 2),
    ("CoxPH", "surpyval IntervalCoxPH", 3000, 200),
    ("Parametric", "survival survreg", 10**6, 10),
    ("SplinePH", "surpyval RoystonParmarPH", 10**5, 5),
    ("SplinePH posterior", "survival survreg", 10**5, 1 / 6),
]
#: The most by which time and added memory should grow from the first size to ten times that.
GROWTH = dict.fromkeys(
    ["Turnbull", "CoxPH", "SplinePH", "PiecewisePH", "Parametric", "ProportionalOdds"],
    (10**5, 13, 11),
) | dict.fromkeys(["AFT", "LocalLikelihoodPH", "HARE"], (10**4, 13, 11))
PANELS = {
    "One curve": ["Turnbull", "surpyval Turnbull", "survival survfit", "icenReg ic_np"],
    "Step baseline": ["CoxPH", "ProportionalOdds npmle", "surpyval IntervalCoxPH", "icenReg ic_sp"],
    "Weibull": ["Parametric", "survival survreg", "lifelines WeibullAFTFitter"],
    "Spline": ["SplinePH", "SplinePH posterior", "surpyval RoystonParmarPH"],
}


def is_ours(name):
    return name.split()[0] in OURS or name in OURS


def label(name):
    first, _, rest = name.replace(",", " ,").partition(" ")
    if is_ours(name):
        return f"`{first}` {rest}".strip().replace(" ,", ",")
    function, _, rest = rest.partition(" ")
    return f"{first} `{function}`{rest}"


def short(value, digits=2):
    """At least so many significant digits, without an exponent."""
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(value)))}f}"


class Figures:
    def __init__(self, found):
        self.jobs = {name: own and {row["n"]: row for row in own} for name, own in found.items()}
        #: The aims that the tables missed. They are for developers, so they stay out of the docs.
        self.missed = []

    def at(self, name, n):
        return (self.jobs.get(name) or {}).get(n)

    def _races(self, start_up, nuts):
        for ours, peer, n, aim in RACES:
            if mine := self.at(ours, n):
                job = f"{label(ours)}, n = {n:,}"
                if "effective_size" in mine:
                    job += f", effective size {mine['effective_size']:,.0f}"
                theirs = self.at(peer, n)
                yield job, mine["seconds"], label(peer), theirs and theirs["seconds"], aim
        if nuts:
            mine, theirs = (1000 * seconds / size for seconds, size, _ in nuts)
            job = "`SplinePH` NUTS, n = 1,000, for 1,000 effective draws of each coefficient"
            yield job, mine, "`models/spline_ph.py`", theirs, 10
        if start_up:
            yield (
                "`bayes-ic demo`",
                start_up[0],
                "Importing PyMC, ArviZ, nutpie",
                start_up[1],
                1 / 3,
            )

    def races(self, start_up, nuts):
        lines = []
        for job, mine, peer, theirs, aim in self._races(start_up, nuts):
            other = ["missing", ""]
            if theirs:
                other = [short(theirs), short(theirs / mine, 3)]
                if theirs / mine < aim:
                    self.missed.append(f"{job}: a ratio of {other[1]}, below {aim:.3g}")
            lines.append([job, short(mine), peer, *other])
        return markdown(["Job", "Seconds", "Other tool", "Seconds", "Ratio"], lines)

    def times(self):
        lines = []
        for name, own in self.jobs.items():
            if not own:
                lines.append([label(name), "missing", *[""] * (len(COLUMNS) + 1)])
                continue
            cells = [short(own[n]["seconds"]) if n in own else "" for n in COLUMNS]
            cells = [
                cell + "†" * (not own.get(n, {}).get("converged", True))
                for cell, n in zip(cells, COLUMNS, strict=True)
            ]
            reached = own.get(1000, {}).get("log_likelihood", math.nan)
            reached = "" if math.isnan(reached) else f"{reached:,.3f}"
            lines.append([label(name), *cells, f"{own[max(own)]['peak']:.2f}", reached])
        header = ["Job", *(f"{n:,}" for n in COLUMNS), "Peak GB", "Log-likelihood at 1,000"]
        return markdown(header, lines)

    def growth(self):
        lines = []
        for name, (n, *aims) in GROWTH.items():
            if (small := self.at(name, n)) and (large := self.at(name, 10 * n)):
                cells = []
                for key, aim in zip(("seconds", "added"), aims, strict=True):
                    ratio = large[key] / small[key]
                    cells.append(f"{ratio:.1f}")
                    if ratio > aim:
                        self.missed.append(f"{name}: {key} grew {ratio:.1f} times, above {aim}")
                lines.append([label(name), f"{n:,}", *cells])
        return markdown(["Fit", "From n", "Time", "Added memory"], lines)

    def tables(self, start_up, nuts):
        return {"races": self.races(start_up, nuts), "times": self.times(), "growth": self.growth()}

    def plot(self, path):
        figure = Figure((9, 6.5), layout="constrained")
        panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
        for ax, (title, names) in zip(panels, PANELS.items(), strict=True):
            colours = {True: iter(["#0072B2", "#009E73"]), False: iter(["#D55E00", "#CC79A7", "k"])}
            for name in filter(self.jobs.get, names):
                own, ours = self.jobs[name], is_ours(name)
                seconds = [row["seconds"] for row in own.values()]
                style = {"color": next(colours[ours]), "linestyle": "-" if ours else "--"}
                ax.loglog(list(own), seconds, marker="o", markersize=4, label=name, **style)
            ax.set(title=title, xlabel="Rows", ylabel="Seconds")
            ax.label_outer()
            ax.grid(alpha=0.3)
            ax.spines[["top", "right"]].set_visible(False)
            if ax.lines:
                ax.legend(frameon=False, loc="lower right", fontsize=9)
        ax.set_ylim(bottom=ax.get_ylim()[0] / 5)  # room for the legends
        figure.savefig(path, dpi=110)

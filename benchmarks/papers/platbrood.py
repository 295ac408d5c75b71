"""The tables and figures of Platbrood et al., on iterative SCOPF with network compression."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

import relax
from benchmarks.papers import platbrood_grids as grids
from benchmarks.papers.exhibit import (
    DIFFERS,
    NO_DATA,
    SAME_PATTERN,
    Finding,
    by_rows,
    legend_on_top,
    panels,
)
from benchmarks.papers.paper import Paper, exhibit, insecure, search_rounds
from benchmarks.papers.published import published
from relax.report.style import BLUE, GREY

#: As in the paper, only flows count after an outage, and an overload of 2 % is tolerated.
_LIMITS = {"limits": "flows", "overload_tolerance": 2}
_OPTIONS = {"objective": "redispatch", "bound": None, **_LIMITS}
_FORMS = {"full": False, "compressed": True}
#: In percent. An outage that loads a branch more at the start is not expected to be securable.
_HOPELESS = 150
#: The paper's first European round adds so many outages, and ours adds no more in any.
_NEW_OUTAGES = 23
#: The quick size ends the search on the small grid after so many rounds.
_QUICK_ROUNDS = 3
_NOT_PUBLIC = "The paper's national grid is not public, so this is the IEEE 118-bus grid. "


class Platbrood(Paper):
    """The objective is the squared redispatch, in MW². Security is preventive."""

    name = "platbrood"
    authors = "Platbrood et al."
    notebook = "notebooks/7-platbrood.ipynb"
    minutes = 25

    @cached_property
    def national(self) -> relax.Network:
        """The grid that stands in for the national one."""
        return grids.national()

    @cached_property
    def european(self) -> relax.Network:
        """The European grid."""
        return grids.european()

    @cached_property
    def outages(self) -> list[relax.Outage]:
        """The small grid's branch outages, less those that are far from secure at the start."""
        grid = self.national
        start = self.run("national start", relax.opf, grid, objective="redispatch", bound=None)
        options = {"at": start, "contingencies": "branches", "subproblem": False, **_LIMITS}
        table = self.run("national screened", relax.screen, grid, **options).contingencies
        is_hopeless = (table["status"] == "no_solution") | (
            table["max_loading_percent"] > _HOPELESS
        )
        return [relax.Outage.of("branch", k) for k in table["element"][~is_hopeless]]

    @property
    def by_cuts(self) -> relax.Result:
        """Our default method on every branch outage of the European grid."""
        options = {"contingencies": "branches", "unsecurable": "set-aside", **_OPTIONS}
        return self.run("european benders", relax.scopf, self.european, **options)

    @cached_property
    def european_outages(self) -> list[relax.Outage]:
        """All of those that it secures, so a dispatch is known that leaves none critical."""
        secure = self.by_cuts.contingencies.query("status == 'secure'")
        return [relax.Outage.of("branch", k) for k in secure["element"]]

    def secured(self, form: str) -> relax.Result:
        """Secure the small grid with full or compressed outage states, and discrete controls."""
        method = relax.Compressed(compress=_FORMS[form], new_outages=13)
        return self.run(
            f"national {form}" if self.is_full else f"national {form} short",
            relax.scopf,
            self.national,
            method=method if self.is_full else replace(method, rounds=_QUICK_ROUNDS),
            contingencies=self.outages,
            **_OPTIONS,
        )

    @property
    def large(self) -> relax.Result:
        """The compressed method on the European grid, for as many rounds as the paper takes."""
        return self.run(
            "european compressed",
            relax.scopf,
            self.european,
            method=relax.Compressed(rounds=3, new_outages=_NEW_OUTAGES),
            filter="none",
            contingencies=self.european_outages,
            **_OPTIONS,
        )

    def in_master(self, form: str) -> pd.DataFrame:
        """Return the rows of the outages that joined the master."""
        return self.secured(form).contingencies.dropna(subset="active_buses")

    @exhibit("Fig. 1", "the active region of an outage", is_slow=True, columns=1)
    def figure_1(self) -> Finding:
        """Count the buses that each outage of the European grid keeps."""
        regions = self.large.contingencies["active_buses"].dropna().map(len).sort_values()
        figure, (ax,) = panels(1, 1, 2.6)
        ax.bar(np.arange(len(regions)) + 1, regions, color=BLUE, label="our active regions")
        for size, style in ((55, ":"), (305, "--")):
            ax.axhline(size, color="black", linestyle=style, label=f"paper: {size} buses")
        ax.set(xlabel="Outages in the master, from the smallest region", ylabel="Buses kept")
        ax.locator_params(axis="x", integer=True)
        legend_on_top(figure, 2)
        share = 100 * (1 - regions.median() / len(self.european.buses))
        return Finding(
            SAME_PATTERN,
            f"On the European grid an outage keeps {regions.min()} to {regions.max()} of 9241 "
            f"buses, and the median compression is {share:.1f} %. The paper's two examples have "
            "96.7 and 99.4 %. Its thresholds for a region are not given.",
            holds=share > 90,
            figure=figure,
        )

    @exhibit("Fig. 2", "the iterative method")
    def figure_2(self) -> Finding:
        """Trace the flowchart in a run, and show what the steps of the controls cost."""
        run = self.secured("compressed")
        options = {"master": "ac", "contingencies": self.outages, **_OPTIONS}
        runs = {"compressed, discrete": run}
        for kind in ("discrete", "continuous") if self.is_full else ():
            grid = grids.national(is_discrete=kind == "discrete")
            runs[f"Benders, {kind}"] = self.run(f"benders {kind}", relax.scopf, grid, **options)
        positions = {
            "tap ratios": run.taps["ratio"].round(4),
            "phase shifts in degrees": run.taps["shift_deg"].round(2),
            "capacitor banks in Mvar": run.shunts["b_mvar"].round(2),
        }
        steps = {
            name: {"values": " ".join(f"{v + 0:g}" for v in own)} for name, own in positions.items()
        }
        return Finding(
            SAME_PATTERN,
            'The flowchart is `method="compressed"`: a security analysis, a filter by dominance, '
            "compression, and a master with the chosen outages. Taps, the phase shifter and the "
            "capacitor banks are then put on their steps, and the checker confirms that they are. "
            "The full size sets our default method, Benders, beside it.",
            holds=relax.check(self.national, run).passed,
            tables={
                "The 118-bus grid": by_rows("run", {k: _outcome(own) for k, own in runs.items()}),
                "The discrete controls of the first run": by_rows("control", steps),
            },
        )

    @exhibit("Table I", "the elements of the grids")
    def table_1(self) -> Finding:
        """Count the elements of each grid."""
        paper = published(self.name, "table-1")
        ours = grids.element_counts(self.european) | {"outages": len(self.european.branches)}
        small = grids.element_counts(self.national) | {"outages": len(self.outages)}
        return Finding(
            NO_DATA,
            "The national grid is not public. MATPOWER's case9241pegase has the 9241 buses of the "
            "European one, but other numbers of branches and generators, so it is another version "
            "of that model. All its shunts are fixed. We postulate the loss of each branch.",
            holds=ours["buses"] == paper.loc["buses", "paper European"],
            tables={
                "The paper's grids": paper.assign(case9241pegase=pd.Series(ours)),
                "The 118-bus grid that stands in for the national one": by_rows(
                    "grid", {"ours": small}
                ),
            },
        )

    @exhibit("Table II", "the sizes of the problems")
    def table_2(self) -> Finding:
        """Count the variables and constraints of the European problem."""
        paper = {
            "variables": (23_096, 277_000_000),
            "inequalities": (32_098, 385_000_000),
            "equalities": (18_482, 220_000_000),
        }
        ours = grids.problem_size(self.european)
        rows = {
            name: {
                "OPF paper": opf,
                "OPF ours": int(ours[name]),
                "SCOPF paper": scopf,
                "SCOPF ours": int(ours[name]) * 12_001,
            }
            for name, (opf, scopf) in paper.items()
        }
        return Finding(
            SAME_PATTERN,
            "The European OPF has the paper's 18,482 balances. The public version has fewer "
            "generators, no tap controls, and ratings on only some branches. With 12,000 outages "
            "either has hundreds of millions of variables. The national grid is not public.",
            holds=ours["equalities"] == paper["equalities"][0],
            tables={"The European grid": by_rows("number of", rows)},
        )

    @exhibit("Table III", "full against compressed states")
    def table_3(self) -> Finding:
        """Compare the two forms."""
        rows = {form: _outcome(self.secured(form)) for form in _FORMS}
        full, compressed = (self.secured(form).cost for form in _FORMS)
        kept = self.in_master("compressed")["active_buses"].map(len).mean()
        return Finding(
            NO_DATA,
            _NOT_PUBLIC + f"Security costs {full:,.0f} MW squared with full states and "
            f"{compressed:,.0f} with compressed ones. We widen a region until the full power flow "
            f"agrees with it, and on so small a grid a state then keeps {kept:.0f} of the 118 "
            "buses on average. So compression saves nothing here. Table VII shows where it does.",
            holds=min(full, compressed) > 100,
            tables={"The 118-bus grid": by_rows("states", rows)},
        )

    @exhibit("Table IV", "the outages that join in each round")
    def table_4(self) -> Finding:
        """Count the outages that each round adds."""
        added = {}
        for form in _FORMS:
            rounds = self.secured(form).iterations.query("master == @form")["written_out"]
            added[form] = pd.Series(np.diff(rounds, prepend=0), np.arange(len(rounds)) + 1)
        table = pd.DataFrame(added).fillna(0).astype(int).rename_axis("round")
        table = table[table.any(axis=1)]
        return Finding(
            SAME_PATTERN,
            _NOT_PUBLIC + "As in the paper, the first round adds the most outages and the same "
            f"ones in both forms, and few are needed: {table['compressed'].sum()} of "
            f"{len(self.outages)}.",
            holds=table.iloc[0].nunique() == 1 and (table.iloc[0] == table.max()).all(),
            tables={"Outages added, in the rounds that add any": table},
        )

    @exhibit("Table V", "which outages join")
    def table_5(self) -> Finding:
        """List the outages in each master."""
        names = {form: set(self.in_master(form)["name"]) for form in _FORMS}
        every = sorted(set.union(*names.values()), key=lambda name: int(name.split()[1]))
        rows = {
            k: {form: "yes" if k in own else "no" for form, own in names.items()} for k in every
        }
        both = len(set.intersection(*names.values()))
        return Finding(
            SAME_PATTERN,
            _NOT_PUBLIC + f"The two forms share {both} of the {len(every)} outages that either "
            "takes, as the paper's share most of theirs.",
            holds=both > len(every) / 2,
            tables={"Is the outage in the master?": by_rows("outage", rows)},
        )

    @exhibit("Table VI", "the flows that bind")
    def table_6(self) -> Finding:
        """Give the highest loading after each outage that nearly binds."""
        loading = {
            form: self.secured(form).contingencies.set_index("name")["max_loading_percent"]
            for form in _FORMS
        }
        table = pd.DataFrame(loading).loc[self.in_master("full")["name"]].rename_axis("outage")
        table = table[table["full"] > 97].round(2)
        return Finding(
            SAME_PATTERN,
            _NOT_PUBLIC + "The same outages bind in both forms, with loadings that differ by at "
            f"most {(table['full'] - table['compressed']).abs().max():.1f} points. A loading of "
            "100 % is the rating plus the 2 % that is tolerated.",
            holds=len(table) > 0 and (table < 100.2).all(axis=None),
            tables={"The highest loading after the outage, in percent": table},
        )

    @exhibit("Fig. 3", "the generators' outputs in both forms")
    def figure_3(self) -> Finding:
        """Plot the two dispatches, and the initial one."""
        outputs = pd.DataFrame({form: self.secured(form).generators["p_mw"] for form in _FORMS})
        outputs["initial"] = self.national.generators.p * self.national.base_mva
        outputs = outputs[self.national.generators.p_max > 0].sort_values("initial")
        place = np.arange(len(outputs)) + 1
        figure, (ax,) = panels(1, 1, 2.6)
        ax.bar(place, outputs["initial"], color="white", edgecolor=GREY, label="initial")
        ax.plot(place, outputs["full"], "o--", fillstyle="none", label="full states")
        ax.plot(place, outputs["compressed"], "x-", label="compressed states")
        ax.set(
            xticks=place, xlabel="Generators, from the least initial output", ylabel="Output (MW)"
        )
        legend_on_top(figure)
        apart = (outputs["full"] - outputs["compressed"]).abs()
        moved = (outputs["full"] - outputs["initial"]).abs()
        return Finding(
            SAME_PATTERN,
            _NOT_PUBLIC + f"The two dispatches are {apart.mean():.1f} MW apart on average and "
            f"{apart.max():.1f} MW at most, while security moves a unit by up to "
            f"{moved.max():.0f} MW.",
            holds=apart.max() < moved.max() / 2,
            figure=figure,
        )

    @exhibit("Table VII", "the size and the time of each European round", is_slow=True)
    def table_7(self) -> Finding:
        """Time each round."""
        rounds = _numbered(search_rounds(self.large))
        ours = {
            "nodes in the master": len(self.european.buses) + rounds["written_nodes"],
            # A series lines up with the paper's rounds, even if we have fewer.
            "s in all": rounds["seconds"].diff().fillna(rounds["seconds"]).round(),
        }
        seconds = self.large.seconds
        share = 100 * seconds["solve"] / seconds["total"]
        growth = rounds["written_nodes"].max() / len(self.european.buses)
        return Finding(
            SAME_PATTERN,
            f"We pose {len(self.large.contingencies):,} outages, which are all that our default "
            "method secures. The compressed states of the last master to converge add "
            f"{100 * growth:.0f} % to the nodes of the intact grid, and the paper's add 48 % to "
            f"its variables. The masters take {share:.0f} % of our {seconds['total'] / 60:.0f} "
            "min on two cores, and 57 % of its 65 min on 64 cores.",
            holds=growth < 1,
            tables={"By round": published(self.name, "table-7").assign(**ours)},
        )

    @exhibit("Table VIII", "the outages of each European round", is_slow=True)
    def table_8(self) -> Finding:
        """Count the critical outages and those in the master."""
        rounds = _numbered(search_rounds(self.large))
        ours = {"in the master": rounds["written_out"], "critical": rounds["violations"]}
        first, last = rounds["violations"].iloc[[0, -1]]
        in_master = rounds["written_out"].iloc[-1]
        by_cuts = self.by_cuts
        return Finding(
            DIFFERS,
            "The paper starts with 30 critical outages, and its fourth round has none. The public "
            f"grid starts with {first}. Of our three masters {len(rounds) - 1} converged, with "
            f"{in_master} outages, and {last} are critical after that. A "
            "master knows only its own outages, so its step makes others critical. Our default "
            f"method secures all of them in {by_cuts.seconds['total'] / 60:.0f} min, with a "
            f"redispatch of {by_cuts.cost:,.0f} MW squared, and sets {len(insecure(by_cuts))} "
            "other outages aside.",
            holds=last > in_master,
            tables={"By round": published(self.name, "table-8").assign(**ours)},
        )


def _numbered(rounds: pd.DataFrame) -> pd.DataFrame:
    return rounds.set_axis(np.arange(len(rounds)) + 1)


def _outcome(run: relax.Result) -> dict[str, object]:
    rounds = run.iterations
    return {
        "rounds with outage states": int((rounds["written_out"] > 0).sum()),
        "outages in the master": int(rounds["written_out"].max()),
        "their nodes": int(rounds["written_nodes"].max()),
        "redispatch MW squared": round(run.cost),
        "insecure outages": len(insecure(run)),
        "s": round(run.seconds["total"]),
    }

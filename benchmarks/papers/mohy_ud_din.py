"""The tables and figures of Mohy-ud-din et al., on ac-dc SCOPF in Australia."""

from functools import cached_property

import numpy as np
import pandas as pd

import relax
from benchmarks.papers import assumptions, nem, nem_figures
from benchmarks.papers.exhibit import (
    DIFFERS,
    NO_DATA,
    REPRODUCED,
    SAME_PATTERN,
    Finding,
    by_rows,
    legend_on_top,
    panels,
    side_by_side,
)
from benchmarks.papers.paper import AS_PUBLISHED, Paper, exhibit, has_data, insecure, search_rounds
from benchmarks.papers.published import published
from benchmarks.scopf import TABLE_II
from relax.report.style import MARKERS

_DC_GRID = "scopf/bus500_dc_grid.m"
#: The paper counts no ac voltage after an outage, and loses no dc branch.
_POSED = {"limits": "flows", "contingencies": "branches,generators,converters", "bound": None}
_SET_ASIDE = _POSED | {"unsecurable": "set-aside", "corrective": "converters"}
_METHODS = {"full": "direct", "planes": "ptdf"}
#: The full model takes more than several minutes on the other cases, or without its filter.
_FULL_MODELS = (("case5", "worst"), ("case5", "none"), ("case67", "worst"))
_OURS_ONLY = "The load levels and the new plants and links are our own. "


class MohyUdDin(Paper):
    """The paper's two-stage model is ``method="direct"``, and its own is ``method="ptdf"``."""

    name = "mohy-ud-din"
    authors = "Mohy-ud-din et al."
    notebook = "notebooks/5-mohy-ud-din.ipynb"
    minutes = 15

    @cached_property
    def cases(self) -> dict[str, relax.Network]:
        """The cases of Table II that this size solves, and whose files are at hand."""
        names = ["case5", "case24", "case67"] if self.is_full else ["case5"]
        cases = {name: relax.load(TABLE_II[name]) for name in names}
        if self.is_full:
            # The authors' code does the same. The file has an emergency rating below a normal one.
            cases["case24"] = assumptions.with_normal_ratings(cases["case24"])
        if self.is_full and has_data(_DC_GRID) and has_data("go"):
            cases["case500"] = relax.load(TABLE_II["case500"], dc_grid=relax.data_path(_DC_GRID))
        return cases

    def solved(
        self, case: str, model: str, chosen: str, is_free: bool | None = None
    ) -> relax.Result:
        """Solve a case by one of the paper's models, with a filter.

        Args:
            is_free: Converters may move after an outage. By default they may on the smallest case.
        """
        is_free = case == "case5" if is_free is None else is_free
        options = _POSED | ({"contingencies": "own,converters"} if case == "case500" else {})
        return self.run(
            f"{case} {model} {chosen} {'free' if is_free else 'held'}",
            relax.scopf,
            self.cases[case],
            method=_METHODS[model],
            filter=chosen,
            corrective="converters" if is_free else None,
            settings=relax.Settings(search=AS_PUBLISHED),
            **options,
        )

    @cached_property
    def australia(self) -> relax.Network:
        """The Australian grid with the authors' ratings, and with its large units split."""
        return assumptions.with_emergency_ratings(nem.with_split_units(nem.whole_grid()))

    @cached_property
    def grids(self) -> dict[str, relax.Network]:
        """The grid of each scenario. As in the authors' code, no reactive limit is ever reached."""
        return {
            name: assumptions.without_reactive_limits(nem.scenario(self.australia, name))
            for name in nem.SCENARIOS
        }

    def screened(self, name: str) -> pd.DataFrame:
        """Return the table of a scenario's outages at its intact optimum."""
        grid = self.grids[name]
        start = self.run(f"nem {name} intact", relax.opf, grid, bound=None)
        options = {"at": start, "contingencies": _POSED["contingencies"], "limits": "flows"}
        return self.run(f"nem {name} screened", relax.screen, grid, **options).contingencies

    def scenario(self, name: str) -> relax.Result:
        """Secure a scenario against the outages that have a power flow at its intact optimum."""
        solvable = self.screened(name).query("status != 'no_solution'")
        outages = list(map(relax.Outage.of, solvable["kind"], solvable["element"]))
        options = _SET_ASIDE | {"contingencies": outages}
        return self.run(f"nem {name}", relax.scopf, self.grids[name], **options)

    def passed_over(self, name: str) -> int:
        """Count the outages that a scenario is not secured against."""
        return len(self.screened(name)) - len(self.scenario(name).contingencies)

    @cached_property
    def scenarios(self) -> dict[str, relax.Result]:
        """All four scenarios."""
        return {name: self.scenario(name) for name in nem.SCENARIOS}

    @exhibit("Fig. 1", "renewables in South Australia")
    def figure_1(self) -> Finding:
        """It is background, from market records."""
        return Finding(NO_DATA, "It plots market records from OpenNEM, which we do not ship.")

    @exhibit("Table I", "a survey of Benders methods")
    def table_1(self) -> Finding:
        """It is background, from the literature."""
        return Finding(
            NO_DATA,
            "It lists other authors' methods and results, and we have neither their code nor "
            "their cases. `python -m benchmarks methods` compares the methods that we implement.",
        )

    @exhibit("Fig. 2", "the workflow", data="scopf")
    def figure_2(self) -> Finding:
        """Trace the workflow in a run."""
        rounds = search_rounds(self.solved("case5", "planes", "none")).head(6)
        table = pd.DataFrame(
            {
                "cost $/h": rounds["cost"].round(2),
                "planes": rounds["cuts"],
                "insecure outages": rounds["violations"],
            }
        )
        return Finding(
            SAME_PATTERN,
            'The workflow is `method="ptdf"`: an exact ac-dc master, a power flow for each outage, '
            "and cutting planes from distribution factors for the overloads that these find.",
            holds=table["insecure outages"].iloc[-1] < table["insecure outages"].iloc[0],
            tables={"The first rounds on case5": table.reset_index(drop=True).rename_axis("round")},
        )

    @exhibit("Fig. 3", "the model of a converter station", data="scopf")
    def figure_3(self) -> Finding:
        """Show the stations of the smallest case."""
        stations = self.cases["case5"].converters
        names = "transformer_r transformer_x filter_b reactor_r reactor_x loss_a loss_b loss_c"
        rows = {
            name: {f"station {k}": round(v, 5) for k, v in enumerate(getattr(stations, name), 1)}
            for name in names.split()
        }
        return Finding(
            SAME_PATTERN,
            "Our station has the same parts: a transformer, a filter, a phase reactor and a "
            "converter that loses a + b I + c I^2 at the current I.",
            tables={"The stations of case5, in per unit": by_rows("parameter", rows)},
        )

    @exhibit("Table II", "the full model against cutting planes", data="scopf")
    def table_2(self) -> Finding:
        """Solve each case by both models."""
        paper = published(self.name, "table-2").reset_index()
        paper.index = pd.Index(paper.pop("case") + ", " + paper.pop("model"), name="case and model")
        rows = {
            f"{case}, {model}": self._row(case, model)
            for case in self.cases
            for model in _METHODS
            if model == "planes" or (case, "worst") in _FULL_MODELS
        }
        table = side_by_side(paper.loc[list(rows)], by_rows(paper.index.name, rows))
        smallest = self.solved("case5", "full", "worst").cost
        text = (
            f"With converters free after an outage, case5 costs {smallest:.2f} against 244.88 $/h."
        )
        tables = {"Converters are free after an outage in case5, and held in the others": table}
        holds = abs(smallest - 244.88) < 0.1
        if not self.is_full:
            return Finding(REPRODUCED, f"{text} The full size adds the other cases.", holds, tables)
        causes = self._causes()
        free, held, chosen, tied, lifted = causes["cost $/h"]
        return Finding(
            DIFFERS,
            f"{text} The intact costs of case5, case67 and case500 agree to 0.2 %. The preventive "
            f"costs of case67 lie between ours with free converters ({free:,.0f}) and with held "
            f"ones ({held:,.0f} $/h), so they depend on how far converters may move. As in the "
            "authors' code, case24 keeps its normal ratings after an outage. Its intact cost is "
            "3 % below the paper's because we choose the converters' powers, while that code "
            "ties them to the file's set points by their droop laws. Holding them at those "
            f"points, which is stricter, raises our cost from {chosen:,.0f} to {tied:,.0f} $/h, "
            "which is most of the difference. The paper's case24 is secure at no cost. With free "
            "converters and no reactive limits, as in that code, security costs us "
            f"{100 * (lifted / chosen - 1):.2f} %, and {causes['insecure'].iloc[-1]} outages stay "
            "insecure. On case500, if its dc grid is at hand, our planes secure every outage for "
            "less than the paper's. The full model is left out where it takes more than several "
            "minutes.",
            holds=holds
            and free < 123_242 < 124_092 < held
            and (chosen + 154_886) / 2 < tied
            and lifted < 1.005 * chosen,
            tables=tables | {"The effect of the assumptions": causes},
        )

    def _row(self, case: str, model: str) -> dict[str, object]:
        run = self.solved(case, model, "worst")
        has_plain = model == "planes" or (case, "none") in _FULL_MODELS
        plain = self.solved(case, model, "none") if has_plain else None
        return {
            "outages": len(run.contingencies),
            "intact $/h": round(self._intact(case).cost, 2),
            "preventive $/h": round(run.cost, 2),
            "insecure": len(insecure(run)),
            "s with filter": round(run.seconds["total"], 1),
            "s without filter": round(plain.seconds["total"], 1) if plain else "not run",
        }

    def _intact(self, case: str) -> relax.Result:
        return self.run(f"{case} intact", relax.opf, self.cases[case], bound=None)

    def _causes(self) -> pd.DataFrame:
        grid = self.cases["case24"]
        tied = assumptions.at_droop_set_points(grid)
        lifted = assumptions.without_reactive_limits(grid)
        runs = {
            "case67, planes, converters free": self.solved("case67", "planes", "none", True),
            "case67, planes, converters held": self.solved("case67", "planes", "none"),
            "case24, intact, converters' powers chosen": self._intact("case24"),
            "case24, intact, converters at their set points": self.run(
                "case24 tied", relax.opf, tied, bound=None
            ),
            "case24, Benders, converters free, no reactive limits": self.run(
                "case24 lifted", relax.scopf, lifted, corrective="converters", **_POSED
            ),
        }
        rows = {
            name: {
                "cost $/h": round(run.cost, 2),
                "insecure": len(insecure(run)) if run.problem == "scopf" else "not posed",
            }
            for name, run in runs.items()
        }
        return by_rows("run", rows)

    @exhibit(
        "Fig. 4", "rounds against time, with and without the filter", data="scopf", is_slow=True
    )
    def figure_4(self) -> Finding:
        """Plot the rounds of the cutting planes."""
        figure, axes = panels(1, len(self.cases), 2.3)
        rows = {}
        for ax, case in zip(axes, self.cases, strict=True):
            rows[case] = {}
            for (chosen, label), marker in zip(
                {"none": "without the filter", "worst": "with the filter"}.items(),
                MARKERS,
                strict=False,
            ):
                run = self.solved(case, "planes", chosen)
                seconds = search_rounds(run)["seconds"]
                # The shorter curve goes on top, as the longer one can cover it.
                style = {"markersize": 2, "label": label, "zorder": 2 + 1 / len(seconds)}
                ax.plot(seconds, np.arange(len(seconds)), marker + "-", **style)
                rows[case] |= {
                    f"rounds {label}": len(seconds),
                    f"s {label}": round(seconds.iloc[-1], 1),
                }
            ax.set(title=case, xlabel="Time (s)")
        axes[0].set_ylabel("Rounds")
        legend_on_top(figure)
        table = by_rows("case", rows)
        return Finding(
            DIFFERS,
            "In the paper the filter saves time, and here it costs time on all but the smallest "
            "case. A round of ours solves every outage in a fraction of a second, and already "
            "takes only the 30 worst. The filter adds one outage for each limit at a time, so it "
            "multiplies the rounds.",
            holds=(table["rounds with the filter"] > table["rounds without the filter"]).all(),
            tables={"Cutting planes": table},
            figure=figure,
        )

    @exhibit("Table III", "the HVDC interconnectors", data="nem")
    def table_3(self) -> Finding:
        """Read the links from the file."""
        paper = published(self.name, "table-3")
        grid = nem.whole_grid()
        ends = grid.buses.id[grid.converters.bus].reshape(-1, 2)
        dc_ends = grid.converters.dc_bus.reshape(-1, 2)
        ours = pd.DataFrame(
            {
                "ac buses": [" and ".join(map(str, sorted(own))) for own in ends.tolist()],
                "dc buses": [len(set(own)) for own in dc_ends.tolist()],
                "dc branches": [
                    int(np.isin(grid.dc_branches.from_bus, own).sum()) for own in dc_ends
                ],
            },
            paper.index,
        )
        stations = grid.converters
        has_parts = stations.has_transformer & stations.has_reactor & (stations.filter_b == 0)
        return Finding(
            REPRODUCED,
            "The published file has these three links. Each station has a transformer and a "
            "reactor, and no filter.",
            holds=(ours == paper).all(axis=None) and has_parts.all(),
            tables={"The links": side_by_side(paper, ours)},
        )

    @exhibit("Table IV", "four scenarios of the Australian grid", data="nem", is_slow=True)
    def table_4(self) -> Finding:
        """Secure each scenario under the authors' assumptions, and the first under ours too."""
        rows = {name: _scenario_row(run) for name, run in self.scenarios.items()}
        table = side_by_side(published(self.name, "table-4"), by_rows("scenario", rows))
        table["passed over ours"] = [self.passed_over(name) for name in table.index]
        strict = self.run("nem strict", relax.scopf, self.australia, **_SET_ASIDE)
        lenient = self.scenario("benchmark")
        runs = {
            "no reactive limits, and only the outages with a power flow": lenient,
            "reactive limits, and every outage": strict,
        }
        theirs, ours = map(_security_cost, runs.values())
        compared = {
            name: {"outages": len(run.contingencies), **_scenario_row(run)}
            for name, run in runs.items()
        }
        return Finding(
            SAME_PATTERN,
            "The authors' code has no reactive limits after an outage, and it passes over an "
            "outage whose power flow fails. So we lift those limits, which we can do only in all "
            "states at once, and leave out the outages that have no power flow at the intact "
            f"optimum. Security then costs {theirs:.0f} $/h in the benchmark with "
            f"{len(insecure(lenient))} outages left insecure, against the paper's 65 $/h with 10. "
            "With the limits and every outage, as by default, the intact cost is "
            f"{strict.iterations['cost'].iloc[0]:,.0f} against the paper's 1,027 $/h, and "
            f"security costs {ours:.0f} $/h with {len(insecure(strict))} left insecure. These "
            "runs use our own method, which sets aside what it cannot secure. It is a local "
            "search, and the cost depends much on which outages it keeps. As in that "
            "code, the emergency ratings apply in every state, converters are free, and large "
            "units are split in two. The paper gives no load levels, so we chose them to bring "
            "the intact costs near its own, and their agreement shows nothing. The new plants "
            "and links are ours too.",
            holds=65 / 2 < theirs < 2 * 65,
            tables={
                "The scenarios": table,
                "The benchmark under the authors' assumptions and under ours": by_rows(
                    "assumptions", compared
                ),
            },
        )

    @exhibit("Fig. 5", "the loadings of lines", data="nem", is_slow=True)
    def figure_5(self) -> Finding:
        """Plot the loadings before and after securing."""
        full = [
            [(run.branches[own] > 99).sum() for own in ("start_loading_percent", "loading_percent")]
            for run in self.scenarios.values()
        ]
        before, after = np.sum(full, axis=0)
        return Finding(
            SAME_PATTERN,
            f"{_OURS_ONLY}Security takes load off the most loaded lines. Over the four scenarios, "
            f"{before} ac branches are above 99 % at the start and {after} at the end.",
            holds=after < before,
            figure=nem_figures.line_loadings(self.scenarios),
        )

    @exhibit("Fig. 6", "the loadings of generators and converters", data="nem", is_slow=True)
    def figure_6(self) -> Finding:
        """Plot the loadings before and after securing."""
        moved = [
            (run.generators["p_mw"] - run.generators["start_p_mw"]).clip(lower=0).sum()
            for run in self.scenarios.values()
        ]
        return Finding(
            SAME_PATTERN,
            f"{_OURS_ONLY}Security is bought by redispatch: it moves {min(moved):,.0f} to "
            f"{max(moved):,.0f} MW from some units to others. The file gives its six converters "
            "current limits so high that their loadings are near zero.",
            holds=min(moved) > 1,
            figure=nem_figures.unit_loadings(self.scenarios, self.grids),
        )

    @exhibit("Fig. 7", "the voltages", data="nem", is_slow=True)
    def figure_7(self) -> Finding:
        """Plot the voltages before and after securing."""
        voltages = pd.concat([run.buses["vm_pu"] for run in self.scenarios.values()])
        return Finding(
            SAME_PATTERN,
            f"{_OURS_ONLY}The intact voltages stay within their limits, between "
            f"{voltages.min():.3f} and {voltages.max():.3f} pu.",
            holds=all(run.ac_feasible for run in self.scenarios.values()),
            figure=nem_figures.voltages(self.scenarios),
        )

    @exhibit("Fig. 8", "violations in the benchmark", data="nem", is_slow=True, columns=1)
    def figure_8(self) -> Finding:
        """Plot each outage's worst violation."""
        return self._violations("benchmark", 10)

    @exhibit("Fig. 9", "violations at high load", data="nem", is_slow=True, columns=1)
    def figure_9(self) -> Finding:
        """Plot each outage's worst violation."""
        return self._violations("high load", 7)

    @exhibit("Fig. 10", "violations in the reinforced grid", data="nem", is_slow=True, columns=1)
    def figure_10(self) -> Finding:
        """Plot each outage's worst violation."""
        return self._violations("reinforced", 24)

    def _violations(self, name: str, theirs: int) -> Finding:
        run = self.scenario(name)
        before = run.iterations["violations"].iloc[0]
        left = insecure(run)
        unsolved = (left["status"] == "no_solution").sum()
        return Finding(
            SAME_PATTERN,
            f"Securing removes nearly all violations: {before:,} outages are insecure before, and "
            f"{len(left)} after, of which {unsolved} have no power flow solution. The paper is "
            f"left with {theirs}. We set ours aside instead of penalising them, so their "
            f"violations stay large, up to {left['worst_violation_pu'].max():.1f} pu. Another "
            f"{self.passed_over(name)} outages have no power flow at the start, and are passed "
            "over as in Table IV.",
            holds=len(left) < before / 5,
            figure=nem_figures.violations(run),
        )


def _security_cost(run: relax.Result) -> float:
    return run.cost - run.iterations["cost"].iloc[0]


def _scenario_row(run: relax.Result) -> dict[str, object]:
    return {
        "intact $/h": round(run.iterations["cost"].iloc[0], 2),
        "preventive $/h": round(run.cost, 2),
        "penalty $/h": round(run.penalty, 2),
        "insecure": len(insecure(run)),
        "rounds": len(search_rounds(run)),
        "s": round(run.seconds["total"]),
    }

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import relax
from relax.contingency.ranking import not_dominated, worst_of_each_limit


@given(arrays(float, (7, 3), elements=st.sampled_from([0.0, 1.0, 2.0, 3.0])))
def test_dominance_matches_its_definition(table):
    table = table[table.any(axis=1)]
    beaten = [
        any(
            (other >= row).all() and ((other > row).any() or j < k) for j, other in enumerate(table)
        )
        for k, row in enumerate(table)
    ]
    assert not_dominated(sp.csr_array(table)).tolist() == [
        k for k, lost in enumerate(beaten) if not lost
    ]


def test_the_worst_violation_form_keeps_fewer():
    table = sp.csr_array(np.array([[5.0, 0, 0], [4, 1, 0], [0, 2, 1], [0, 3, 0]]))
    assert not_dominated(table).tolist() == [0, 1, 2, 3]
    assert worst_of_each_limit(table).tolist() == [0, 3]


@pytest.mark.parametrize(
    ("ranking", "branch", "generator"), [("capacity", 1, 1), ("impedance", 5, 1)]
)
def test_the_static_ranking(demo, ranking, branch, generator):
    table = relax.screen(demo, ranking=ranking).contingencies.sort_values("rank")
    assert table.groupby("kind").element.first()[["branch", "generator"]].tolist() == [
        branch,
        generator,
    ]
    assert table.kind[:4].nunique() == 4


def test_utilisation_follows_the_intact_loading(demo):
    result = relax.screen(demo, contingencies="branches", filter="top", top_fraction=0.25)
    most_loaded = result.branches.nlargest(3, "loading_percent").id
    assert set(result.contingencies.element[result.contingencies.selected]) == set(most_loaded)


def test_severity_picks_the_largest_violations(demo, demo_opf):
    table = relax.screen(demo, at=demo_opf, filter="severity", top_fraction=0.3).contingencies
    assert table.severity[table.selected].min() >= table.severity[~table.selected].max() > 0
    assert (table.severity <= table.total_violation_pu + 1e-6).all()
    assert (table.severity >= table.worst_violation_pu - 1e-6).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["top", "severity", "dominance", "worst"])
def test_a_filter_changes_the_work_but_not_the_answer(demo, demo_scopf, name):
    result = relax.scopf(demo, filter=name, master="ac", bound=None)
    assert result.secure
    assert len(result.contingencies) == 22
    assert result.objective == pytest.approx(demo_scopf.objective, rel=2e-3)


def test_a_filter_level_keeps_the_most_loaded_branches(demo, demo_opf):
    kept = relax.critical_outages(demo, 0.7, contingencies="branches", at=demo_opf)
    table = demo_opf.branches.nlargest(int(0.3 * len(demo.branches)), "loading_percent")
    assert kept == [relax.Outage.of("branch", k) for k in table["id"]]
    assert len(relax.critical_outages(demo, 0, at=demo_opf)) == 22
    assert len(relax.critical_outages(demo, 0.999)) == 1
    with pytest.raises(relax.InputError, match="below 1"):
        relax.critical_outages(demo, 1)

"""The MOSEK adapter, against a real task whose optimiser is a stand-in. It needs no licence."""

import numpy as np
import pytest
import scipy.sparse as sp
import scs

import relax
from relax.convex.solvers import with_mosek

mosek = pytest.importorskip("mosek")


@pytest.fixture
def stand_in(monkeypatch):
    """Solve what a task holds with SCS, which lists semidefinite cones just as MOSEK does."""

    class Task(mosek.Task):
        ending = mosek.rescode.ok
        status = mosek.solsta.optimal
        error = None
        needs_licence_for_cones = False
        seen = []  # noqa: RUF012

        def optimize(self):
            kinds = [self.getdomaintype(self.getaccdomain(k)) for k in range(self.getnumacc())]
            if self.needs_licence_for_cones and mosek.domaintype.svec_psd_cone in kinds:
                raise mosek.Error(mosek.rescode.err_license_feature, "no licence for cones")
            if self.getnumvar() > 1:
                self.seen.append(self.getintparam(mosek.iparam.num_threads))
                if self.error:
                    raise mosek.Error(mosek.rescode.err_space, self.error)
            self.x, self.y = _solve(self, kinds)
            return self.ending

        def solutiondef(self, which):
            return True

        def getsolsta(self, which):
            return self.status

        def getxx(self, which):
            return self.x

        def getaccdotys(self, which):
            return self.y

    monkeypatch.setattr(mosek, "Task", Task)
    with_mosek.licence_fault.cache_clear()
    yield Task
    with_mosek.licence_fault.cache_clear()


def _solve(task, kinds):
    rows, columns, values = task.getafeftrip()
    height = task.getnumafe()
    matrix = sp.csr_array((values, (rows, columns)), (height, task.getnumvar()))
    turn = sp.lil_array(sp.eye_array(height))
    parts = {"z": [], "l": [], "q": [], "s": []}
    for k, kind in enumerate(kinds):
        own = list(task.getaccafeidxlist(k))
        if kind == mosek.domaintype.rquadratic_cone:
            turn[np.ix_(own[:2], own[:2])] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        names = {mosek.domaintype.rzero: "z", mosek.domaintype.rplus: "l"}
        parts[(names | {mosek.domaintype.svec_psd_cone: "s"}).get(kind, "q")].append(own)
    order = [row for name in "zlqs" for own in parts[name] for row in own]
    turn = sp.csr_array(turn)[order]
    cones = {name: sum(map(len, parts[name])) for name in "zl"}
    cones["q"] = [len(own) for own in parts["q"]]
    cones["s"] = [int(np.sqrt(2 * len(own))) for own in parts["s"]]
    constant = np.array(task.getafegslice(0, height))
    data = {"A": sp.csc_matrix(-turn @ matrix), "b": turn @ constant, "c": np.array(task.getc())}
    answer = scs.solve(data, cones, verbose=False, eps_abs=1e-7, eps_rel=1e-7, max_iters=30_000)
    return answer["x"], turn.T @ answer["y"]


CASE = "pglib:case30_as"


@pytest.mark.parametrize("form", ["soc", "sdp"])
def test_mosek_is_the_default_with_a_licence_and_is_given_the_right_problem(stand_in, form):
    ours = relax.opf(CASE, form=form, solver="clarabel")
    theirs = relax.opf(CASE, form=form, workers=1)
    assert (theirs.provenance["options"]["solver"], theirs.notes) == ("MOSEK", ())
    assert theirs.lower_bound == pytest.approx(ours.lower_bound, rel=1e-4)
    np.testing.assert_allclose(theirs.buses.price, ours.buses.price, rtol=1e-2)
    assert relax.check(CASE, theirs).bound_verified
    assert stand_in.seen == [1]


def test_an_error_during_a_solve_falls_back_to_clarabel_with_a_note(stand_in):
    stand_in.error = "out of space"
    result = relax.opf(CASE)
    assert result.lower_bound == relax.opf(CASE, solver="clarabel").lower_bound
    assert any("MOSEK could not run" in note and "out of space" in note for note in result.notes)


def test_a_licence_without_cones_is_no_licence(stand_in):
    stand_in.needs_licence_for_cones = True
    assert relax.opf(CASE).provenance["options"]["solver"] == "CLARABEL"
    with pytest.raises(relax.InputError, match=r"no usable licence .*no licence for cones"):
        relax.opf(CASE, solver="mosek")


def test_the_iterate_of_a_solve_that_is_stopped_still_proves_its_bound(stand_in):
    stand_in.ending = mosek.rescode.trm_max_time
    stand_in.status = mosek.solsta.unknown
    result = relax.opf(CASE, form="soc")
    assert (result.status, result.objective) == ("time_limit", None)
    assert result.lower_bound == pytest.approx(relax.opf(CASE, solver="clarabel").lower_bound, 1e-4)

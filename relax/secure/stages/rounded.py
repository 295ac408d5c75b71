"""Put a secure dispatch and its corrective actions on their steps, and win back what that costs."""

from dataclasses import dataclass, replace

from relax.arrays import Floats
from relax.nonlinear.intact import Held
from relax.nonlinear.steps import round_controls, try_other_steps
from relax.secure.descent import Descent
from relax.secure.problem import Trial
from relax.secure.recourse import stepped_actions
from relax.secure.search import Outcome, Search, Stage


@dataclass(frozen=True)
class Rounded:
    """Rounds the answer of another stage. The rounding itself goes on past a time limit.

    Attributes:
        other_steps: The other step is then tried for so many controls.
    """

    inner: Stage
    polish: Descent
    other_steps: int

    def describe(self) -> list[str]:
        """Return what it does."""
        return [*self.inner.describe(), f"Round the discrete controls, and polish: {self.polish}."]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return a point on its steps, if one is found."""
        outcome = self.inner.run(search, start)
        search.run.progress.stage("rounding the discrete controls")
        circuit = search.masters.circuit
        best = continuous = outcome.best

        def solve(held: Held) -> Floats | None:
            nonlocal best
            trial = self._step_near(search, best.holding(held))
            best = trial or best
            return None if trial is None else trial.proposal.x

        def improves(held: Held) -> bool:
            nonlocal best
            before = best
            lost = best.penalised_objective - continuous.penalised_objective
            if search.run.budget.stop or lost < self.polish.gain * abs(best.penalised_objective):
                return False
            if trial := self._step_near(search, best.holding(held)):
                best = best.or_better(polished_on_steps(search, self.polish, trial))
            return best is not before

        with search.run.clock.overtime():
            if round_controls(circuit, best.proposal.x, solve) is None:
                return replace(outcome, is_off_steps=True)
        best = polished_on_steps(search, self.polish, best)
        try_other_steps(circuit, continuous.proposal.x, best.proposal.x, improves, self.other_steps)
        return replace(outcome, best=best)

    def _step_near(self, search: Search, centre: Trial) -> Trial | None:
        exact = search.masters.exact
        return search.step(exact, centre, self.polish.radius) or search.step(exact, centre, 1.0)


def polished_on_steps(search: Search, polish: Descent, start: Trial) -> Trial:
    """Polish a point, put each outage's discrete actions on steps, and make up for that."""
    exact = search.masters.exact
    best = search.descend(polish, exact, start).best
    problem = best.problem
    if not problem.evaluator.solver.controls.step.any():
        return best
    with search.run.clock.overtime():
        actions = stepped_actions(problem.evaluator, best.evaluation)
        stepped = search.evaluate(problem, replace(best.proposal, actions=actions))
        stepped = search.correct(stepped, polish.gain, hold_steps=True)
    return search.descend(polish, replace(exact, hold_steps=True), stepped).best

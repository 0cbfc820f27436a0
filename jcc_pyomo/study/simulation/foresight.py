"""Perfect foresight: what a dispatch would curtail if it knew each step's sun and load."""

from __future__ import annotations

from functools import cached_property

from jcc_pyomo.chance import Discrete, as_method
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.stepped_envelopes import stepped_problem
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf


class PerfectForesight:
    """The study's own controls, costs and physics, with the measurements as the forecast."""

    def __init__(self, case: StudyInputs) -> None:
        self._case = case

    @cached_property
    def _opf(self) -> SteppedOpf:
        return stepped_problem(self._case)

    def curtailed_mw(self, step: int) -> float | None:
        """The power curtailed in ``step``; None if no dispatch holds the limits."""
        opf = self._opf
        opf.move_to(step, relinearize=self._case.settings.physics == "linear", foresight=True)
        law = Discrete(opf.measured_entries(step)[None])
        dispatch = opf.solve(law, step, as_method("deterministic"))
        return opf.curtailed_mw(step, opf.replay(dispatch, law, step)) if dispatch.ok else None

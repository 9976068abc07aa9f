from dataclasses import replace

import numpy as np
import pytest

from asyncdfo import Call
from asyncdfo._statement.compiled import Compiled
from asyncdfo.adapters import as_simulator


@pytest.fixture
def exact_jacobians(monkeypatch):
    """Central differences in place of the solver's models, so that only the statistics are under test."""
    fit = Compiled.fit

    def differenced(compiled, block, x):
        def residuals(x):
            inputs = block.inputs(block.scaling.scaled(x[block.entries]))
            call = Call(block.name, 0, inputs, constants=block.block.constants)
            return block.misfit.residuals(
                block.compared(as_simulator(block.block.simulator).run(call)).outputs
            )

        columns = []
        for entry in block.entries:
            step = np.eye(x.size)[entry] * 1e-6 * (abs(x[entry]) or 1)
            ends = [(x + side * step).clip(compiled.lower, compiled.upper) for side in (1, -1)]
            slope = (residuals(ends[0]) - residuals(ends[1])) / (ends[0] - ends[1])[entry]
            columns.append(slope * compiled.scaling.scale[entry] * (x[entry] if compiled.log[entry] else 1))
        jacobian = np.transpose(columns)
        return {"jacobian": jacobian, "jacobian_error": 1e-8 * np.linalg.norm(jacobian, axis=0)}

    def supplied(self, consensus, reports):
        x = self.x(consensus)
        reports = [
            replace(report, **differenced(self, block, x)) if block.misfit else report
            for block, report in zip(self.blocks, reports, strict=True)
        ]
        return fit(self, consensus, reports)

    monkeypatch.setattr(Compiled, "fit", supplied)

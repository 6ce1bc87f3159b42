"""The equations as they were solved, in a file with rows."""

from dataclasses import replace

import numpy as np

from drsurvey.estimation.fitting import make_stages
from drsurvey.estimation.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.serialisation.values import Plain, plain, take, take_numbers


def write_solution(solution: Solution) -> Plain:
    return {
        "residual": solution.residual,
        "blocks": [
            {
                "lam": plain(stage.lam),
                "coefs": plain(stage.theta(solution.coefs)),
                "factors": plain(stage.factor),
                "ridges": None if stage.ridge is None else plain(stage.ridge),
            }
            for stage in solution.stages
        ],
    }


def read_solution(d: Plain, analysis: Analysis, record: Record) -> Solution:
    """Set the saved coefficients in this release's equations. Nothing is solved again."""
    problem, estimator = analysis.problem, analysis.estimator
    blank = make_stages(problem, estimator, record.options)

    def solved(saved: Plain) -> Solution:
        stages, coefs = [], {}
        for stage, block in zip(blank, saved["blocks"], strict=True):
            factor = take_numbers(block, "factors", *stage.factor.shape, finite=False)
            lam = float(take_numbers(block, "lam", finite=False))
            ridge = None
            if block.get("ridges") is not None:
                ridge = take_numbers(block, "ridges", *stage.factor.shape)
            stages.append(replace(stage, factor=factor, lam=lam, ridge=ridge))
            coefs.update(stage.named(take_numbers(block, "coefs", *stage.factor.shape)))
        return Solution(tuple(stages), coefs, take(saved, "residual", float))

    first = None if d["before_refit"] is None else solved(d["before_refit"])
    solution = replace(solved(d["solution"]), penalised=first)
    found = analysis.coefs(solution)
    if not np.allclose(found, record.coefs, rtol=1e-7, atol=1e-12 * found.abs().to_numpy().max()):
        raise ValueError("its rows do not give its coefficients")
    return solution

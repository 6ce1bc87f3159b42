"""The loss that a block would have on rows left out, from one fit on all of them."""

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.leverage import MAX_LEVERAGE, leverages
from drsurvey.estimation.equations.matrices import Columns
from drsurvey.estimation.solving.newton import FEW_COLUMNS
from drsurvey.estimation.solving.penalties import per_coefficient
from drsurvey.estimation.tuning.constants import TUNING
from drsurvey.estimation.tuning.penalty_path import Descent


class LeaveOneOut:
    """Follows a descent, and scores wherever it stands."""

    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        self._fixed: dict[str, Floats] = {}
        self._last: tuple[float, Floats, Floats] | None = None

    def apparent_loss(self) -> float:
        """The integral of the equations along the path, from where this was first asked.

        Where the equations are a loss's gradient, as least squares' are, this is that loss.
        Elsewhere an integral depends on its way, and only along the path do the equations say
        what each step gains.
        """
        solver, ridge = self._descent.solver, self._descent.stage.ridge
        theta = solver.theta
        value = solver.value if ridge is None else solver.value - ridge * theta
        loss, before, earlier = self._last or (0.0, theta, value)
        loss += float(((value + earlier) * (theta - before)).sum() / 2)
        self._last = loss, theta, value
        return loss

    def optimism(self, lam: float) -> float:
        """What leaving out adds to the loss: the sum of U' J^-1 U over rows, or over groups.

        Leaving out a row moves the coefficients by one Newton step, J^-1 U / (1 - leverage).
        """
        stage, theta = self._descent.stage, self._descent.solver.theta
        thresholds = per_coefficient(lam, stage.factor)
        active = (theta != 0) | (thresholds == 0)
        columns = np.flatnonzero(active.any(axis=0))
        inside = np.ix_(*[active[:, columns].ravel()] * 2)
        whole = self._descent.system.jacobian(theta, columns)
        size = np.abs(theta[active])
        pull = stage.penalty.derivative(size, thresholds[active])
        softened = whole[inside] + np.diag(TUNING.half_active * pull / np.where(pull > 0, size, 1))
        inverse = np.zeros(whole.shape)
        try:
            inverse[inside] = np.linalg.inv(softened)
        except np.linalg.LinAlgError:
            return np.inf
        shape = (len(theta), len(columns)) * 2
        forms = np.einsum("makb,kl->mlab", inverse.reshape(shape), stage.mixer)
        return float(np.einsum("mk,mlab,kalb->", stage.mixer, forms, self._meat(columns, forms)))

    def _meat(self, columns: Ints, forms: Floats) -> Floats:
        """The sum of U U' / (1 - leverage), before the equations are mixed."""
        equations, theta = self._descent.equations, self._descent.solver.theta
        problem, meat = equations.problem, np.zeros((len(theta), len(columns)) * 2)
        sums = np.zeros((problem.n_groups, len(theta), len(columns)))
        for name, share in equations.by_chance.items():
            x, weights = problem.segments[name].x, problem.weights[name]
            groups, varies = problem.groups_of(name), name in equations.varying
            if varies:
                slopes = equations.slopes(theta, name).items()
                own = {(m, k): slope * weights for (k, m), slope in slopes}
                leverage = np.clip(leverages(problem, name, columns, own, forms), 0, MAX_LEVERAGE)
                weights = weights / np.sqrt(1 - leverage)
            # A row's units are independent, unless they belong to a group.
            share = problem.segments[name].per_unit(share) if groups is None else share
            weights = weights * np.sqrt(share)
            rows = {k: values * weights for k, values in equations.rows(theta, name).items()}
            if groups is not None:
                for k, values in rows.items():
                    sums[:, k] += x.by_group(groups, len(sums), values, columns)
            elif varies or x.shape[0] > FEW_COLUMNS:
                meat += _outer_sum(rows, x, columns, len(theta))
            else:
                if name not in self._fixed:
                    self._fixed[name] = _outer_sum(rows, x, x.every, len(theta))
                meat += self._fixed[name][:, columns][..., columns]
        return meat + np.tensordot(sums, sums, (0, 0))


def _outer_sum(rows: dict[int, Floats], x: Columns, columns: Ints, n_models: int) -> Floats:
    total = np.zeros((n_models, len(columns)) * 2)
    pairs = {(k, m): rows[k] * rows[m] for k in rows for m in rows if k <= m}
    x.add_grams(total, columns, pairs)
    for k, m in pairs:
        total[m, :, k, :] = total[k, :, m, :]
    return total

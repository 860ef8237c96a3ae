"""From a model's closed forms to its equilibria, stability, regime and trajectories, with NumPy and SciPy.

`p` is a dict of parameters. `rhs`, `r0`, `is_backward` and `polynomial` also take a dict of arrays.
"""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp


class Form:
    """A subclass gives `_rhs`, `_r0`, `_backward`, `_polynomial` (highest power first) and `_state`."""

    def rhs(self, y, p):
        return np.array(self._rhs(SimpleNamespace(**p), *y))

    def r0(self, p):
        return self._r0(SimpleNamespace(**p))

    def is_backward(self, p):
        """At the contact rate that gives R0 = 1, whatever `p` has."""
        return self._backward(SimpleNamespace(**p))

    def polynomial(self, p):
        return self._polynomial(SimpleNamespace(**p))

    def named(self, values):
        return dict(zip(self.parameters, values, strict=True))

    def sample(self, count, seed=0, low=1e-3, high=10.0):
        """A dict of log-uniform arrays."""
        unit = np.random.default_rng(seed).random((len(self.parameters), count))
        return self.named(low * (high / low) ** unit)

    def prevalence(self, y):
        return sum(y[self.states.index(name)] for name in self.infected)

    def dfe(self, p):
        return np.array(self._state(SimpleNamespace(**p), 0.0), float)

    def users(self, p):
        """The first infected state at each endemic equilibrium, rising."""
        roots = np.roots(self.polynomial(p))
        return np.sort(roots[(roots.imag == 0) & (roots.real > 1e-14)].real)

    def endemic(self, p):
        """The endemic equilibria, a row each, by rising prevalence."""
        rows = [self._state(SimpleNamespace(**p), x) for x in self.users(p)]
        return np.array(sorted(rows, key=self.prevalence)).reshape(-1, len(self.states))

    def jacobian(self, y, p):
        """By complex steps, so exact to rounding."""
        return self.rhs(np.asarray(y)[:, None] + 1e-150j * np.eye(len(y)), p).imag / 1e-150

    def eigenvalues(self, y, p):
        """On the simplex, the leading one first."""
        full = self.jacobian(y, p)
        values = np.linalg.eigvals(full[1:, 1:] - full[1:, :1])
        return values[np.lexsort((-values.imag, -values.real))]

    def growth(self, y, p):
        return self.eigenvalues(y, p)[0].real

    def dfe_kind(self, p):
        return "stable" if self.r0(p) < 1 else "repelling"

    def regime(self, p):
        """From the equilibria alone, so blind to a cycle beside a stable one."""
        stable = sum(self.growth(y, p) < 0 for y in self.endemic(p))
        if self.dfe_kind(p) != "repelling":
            return "bistable" if stable else "dfe"
        return ("oscillatory", "endemic", "multi_endemic")[min(stable, 2)]

    def integrate(self, start, p, times, rtol=1e-10):
        """A row per time. The infected are integrated as logarithms, to come through deep troughs."""
        logged = np.isin(self.states, self.infected)

        def rates(t, x):
            y = x.copy()
            # The infected rates are linear in the infected when these are tiny, so they can be scaled up.
            y[logged] = np.exp(np.clip(x[logged] + max(0, -100 - x[logged].max()), -300, 1))
            return self.rhs(y, p) / np.where(logged, y, 1)

        first = np.array(start, float)
        first[logged] = np.log(first[logged])
        path = solve_ivp(rates, (0, times[-1]), first, "LSODA", times, rtol=rtol, atol=rtol / 100)
        assert path.success, path.message
        path.y[logged] = np.exp(path.y[logged])
        return path.y.T

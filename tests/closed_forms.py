"""The seven models again, in NumPy, with their closed forms: the answers that the engine is tested against.

Nothing here imports JAX or sweep. `FORMS[name]` is a model's `Form`.
"""

from types import SimpleNamespace

import numpy as np
from form import Form
from scipy.optimize import brentq


class WhiteComiskey(Form):
    states, infected, contact_rate = ("s", "u1", "u2"), ("u1",), "beta1"
    parameters = ("beta1", "beta3", "p", "mu", "delta1", "delta2")

    def _rhs(self, p, s, u1, u2):
        return (
            p.mu * (1 - s) + p.delta1 * u1 + p.delta2 * u2 - p.beta1 * s * u1,
            (p.beta1 * s + p.beta3 * u2 - p.p - p.mu - p.delta1) * u1,
            p.p * u1 - (p.beta3 * u1 + p.mu + p.delta2) * u2,
        )

    def _r0(self, p):
        return p.beta1 / (p.p + p.mu + p.delta1)

    def _polynomial(self, p):
        m = p.mu + p.delta2
        linear = p.beta1 * (p.beta3 - p.p - m) - p.beta3 * (p.mu + p.delta1)
        return -p.beta1 * p.beta3, linear, m * (p.beta1 - p.p - p.mu - p.delta1)

    def _state(self, p, u1):
        u2 = p.p * u1 / (p.beta3 * u1 + p.mu + p.delta2)
        return (p.mu + p.delta1 * u1 + p.delta2 * u2) / (p.mu + p.beta1 * u1), u1, u2

    def _backward(self, p):
        return p.beta3 > (p.p + p.mu + p.delta1) * (1 + (p.mu + p.delta2) / p.p)


class LightHeavy(Form):
    states, infected, contact_rate = ("s1", "l", "h", "u", "s2"), ("l", "h"), "beta1"
    parameters = (
        *("beta1", "beta2", "q", "mu", "alpha1", "gamma1", "gamma2"),
        *("delta1", "delta2", "delta3", "sigma1", "sigma2", "eta"),
    )

    def _exits(self, p):
        return p.alpha1 + p.gamma1 + p.mu + p.delta1, p.gamma2 + p.mu + p.delta2

    def _rhs(self, p, s1, l, h, u, s2):
        K, M = self._exits(p)
        pull = l * np.exp(-p.q * h / np.where(l == 0, 1, l))
        return (
            p.mu * (1 - s1) + p.delta1 * l + p.delta2 * h + p.delta3 * u - p.beta1 * s1 * pull,
            (p.beta1 * s1 + p.beta2 * s2) * pull + (p.sigma1 * u - K) * l,
            (p.alpha1 + p.sigma2 * u) * l - M * h,
            p.gamma1 * l + p.gamma2 * h - ((p.sigma1 + p.sigma2) * l + p.mu + p.delta3 + p.eta) * u,
            p.eta * u - (p.mu + p.beta2 * pull) * s2,
        )

    def _r0(self, p):
        K, M = self._exits(p)
        return p.beta1 * np.exp(-p.q * p.alpha1 / M) / K

    def _branch(self, p, l):
        """The state that goes with `l`, and l'/l there."""
        K, M = self._exits(p)
        leaving = p.mu + p.delta3 + p.eta + (p.sigma1 + p.sigma2 * (p.mu + p.delta2) / M) * l
        u = (p.gamma1 + p.gamma2 * p.alpha1 / M) * l / leaving
        z = (p.alpha1 + p.sigma2 * u) / M
        E = np.exp(-p.q * z)
        s1 = (p.mu + p.delta1 * l + p.delta2 * z * l + p.delta3 * u) / (p.mu + p.beta1 * l * E)
        s2 = p.eta * u / (p.mu + p.beta2 * l * E)
        return (s1, l, z * l, u, s2), (p.beta1 * s1 + p.beta2 * s2) * E + p.sigma1 * u - K

    def _state(self, p, l):
        return self._branch(p, l)[0]

    def users(self, p):
        q = SimpleNamespace(**p)
        return _roots(lambda l: self._branch(q, l)[1], np.geomspace(1e-14, 1, 20_000))

    def _backward(self, p):
        K, M = self._exits(p)
        z0 = p.alpha1 / M
        c = (p.gamma1 + p.gamma2 * z0) / (p.mu + p.delta3 + p.eta)
        gain = c * (p.sigma1 + p.beta2 * np.exp(-p.q * z0) * p.eta / p.mu)
        return gain > K * (1 + z0 + c * (1 + p.eta / p.mu + p.q * p.sigma2 / M))

    def ray_growths(self, p):
        """The growth rate on each ray h / l that attracts its neighbours near the DFE."""
        q = SimpleNamespace(**p)
        K, M = self._exits(q)
        rays = _roots(
            lambda z: q.alpha1 + z * (K - M - q.beta1 * np.exp(-q.q * z)), np.geomspace(1e-12, 1e14, 20_000)
        )
        return [q.alpha1 / z - M for z in rays[::2]] + ([-M] if len(rays) % 2 == 0 else [])

    def dfe_kind(self, p):
        """A `sector` DFE is unstable, yet attracts an open set, so it counts as an attractor."""
        growths = self.ray_growths(p)
        return "stable" if max(growths) < 0 else "repelling" if min(growths) > 0 else "sector"


def _roots(function, grid):
    signs = function(grid) > 0
    crossings = np.flatnonzero(signs[1:] != signs[:-1])
    return np.array([brentq(function, grid[at], grid[at + 1], xtol=1e-300, rtol=1e-14) for at in crossings])


class HeroinEducation(Form):
    states, infected, contact_rate = ("s_ne", "s_e", "m", "i", "r"), ("i",), "beta"
    parameters = ("mu", "epsilon", "beta", "theta", "delta1", "delta2", "nu")

    def _rhs(self, p, s_ne, s_e, m, i, r):
        return (
            p.mu - (p.epsilon + p.mu) * s_ne,
            p.epsilon * s_ne - (p.beta * i + p.theta + p.mu) * s_e,
            p.theta * s_e + p.delta2 * r - p.mu * m,
            (p.beta * (s_e + p.delta1 * r) - p.nu - p.mu) * i,
            p.nu * i - (p.beta * p.delta1 * i + p.delta2 + p.mu) * r,
        )

    def _symbols(self, p):
        return p.epsilon / (p.epsilon + p.mu), p.theta + p.mu, p.delta2 + p.mu, p.nu + p.mu

    def _r0(self, p):
        w, a, _, K = self._symbols(p)
        return p.beta * w * p.mu / (a * K)

    def _polynomial(self, p):
        w, a, e, K = self._symbols(p)
        linear = p.beta * (p.delta1 * p.mu * (p.beta * w - a) - e * K)
        return -(p.beta**2) * p.delta1 * p.mu, linear, a * e * K * (self._r0(p) - 1)

    def _state(self, p, i):
        w, a, e, _ = self._symbols(p)
        s_e, r = w * p.mu / (p.beta * i + a), p.nu * i / (p.beta * p.delta1 * i + e)
        return 1 - w, s_e, (p.theta * s_e + p.delta2 * r) / p.mu, i, r

    def _backward(self, p):
        _, a, e, K = self._symbols(p)
        return p.delta1 * p.nu * a > K * e


class EducationLightHard(Form):
    states, infected, contact_rate = ("s_ne", "s_e", "l", "h", "r"), ("l", "h"), "beta"
    parameters = ("mu", "epsilon", "alpha", "beta", "theta", "eta", "delta", "nu1", "nu2")

    def _rhs(self, p, s_ne, s_e, l, h, r):
        lam = p.beta * (l + p.eta * h)
        return (
            p.mu + p.alpha * h - (p.epsilon + p.mu) * s_ne,
            p.epsilon * s_ne - (p.theta * lam + p.mu) * s_e,
            lam * (p.theta * s_e + p.delta * r) - (p.nu1 + p.mu) * l,
            p.nu1 * l - (p.nu2 + p.mu + p.alpha) * h,
            p.nu2 * h - (p.delta * lam + p.mu) * r,
        )

    def _symbols(self, p):
        c = p.nu1 / (p.nu2 + p.mu + p.alpha)
        return p.epsilon / (p.epsilon + p.mu), c, p.beta * (1 + p.eta * c), p.nu1 + p.mu

    def _r0(self, p):
        w, _, b, K = self._symbols(p)
        return p.theta * b * w / K

    def _polynomial(self, p):
        w, c, b, K = self._symbols(p)
        return (
            -p.theta * p.delta * b**2 * (1 + c + p.alpha * c / (p.epsilon + p.mu)),
            b * (p.theta * w * (p.delta * b + p.alpha * c) + p.delta * p.nu2 * c - K * (p.theta + p.delta)),
            p.mu * K * (self._r0(p) - 1),
        )

    def _state(self, p, l):
        _, c, b, _ = self._symbols(p)
        s_ne = (p.mu + p.alpha * c * l) / (p.epsilon + p.mu)
        s_e = p.epsilon * s_ne / (p.theta * b * l + p.mu)
        return s_ne, s_e, l, c * l, p.nu2 * c * l / (p.delta * b * l + p.mu)

    def _backward(self, p):
        w, c, _, K = self._symbols(p)
        return p.delta * p.nu2 * c > p.theta * (K - w * p.alpha * c)


class PrisonCounselling(Form):
    states, infected, contact_rate = ("s", "u", "tau", "q1", "q2"), ("u",), "beta1"
    parameters = ("mu", "beta1", "beta2", "beta3", "p1", "p2", "p3", "p4", "p5", "p6")

    def _rhs(self, p, s, u, tau, q1, q2):
        return (
            p.mu * (1 - s) - p.beta1 * s * u + p.p1 * q1 + p.p2 * q2,
            (p.beta1 * s + p.beta3 * tau - p.mu - p.beta2 - p.p3 - p.p4) * u,
            p.beta2 * u + p.p5 * q1 + p.p6 * q2 - (p.beta3 * u + p.mu) * tau,
            p.p3 * u - (p.mu + p.p1 + p.p5) * q1,
            p.p4 * u - (p.mu + p.p2 + p.p6) * q2,
        )

    def _symbols(self, p):
        a1, a2 = p.p3 / (p.mu + p.p1 + p.p5), p.p4 / (p.mu + p.p2 + p.p6)
        return a1, a2, 1 + a1 + a2, p.beta2 + p.p5 * a1 + p.p6 * a2, p.mu + p.beta2 + p.p3 + p.p4

    def _r0(self, p):
        return p.beta1 / self._symbols(p)[-1]

    def _polynomial(self, p):
        _, _, g, c, K = self._symbols(p)
        linear = p.beta3 * (p.beta1 - K) - p.beta1 * g * p.mu + (p.beta3 - p.beta1) * c
        return -p.beta1 * p.beta3 * g, linear, p.mu * (p.beta1 - K)

    def _state(self, p, u):
        a1, a2, g, c, _ = self._symbols(p)
        tau = c * u / (p.beta3 * u + p.mu)
        return 1 - g * u - tau, u, tau, a1 * u, a2 * u

    def _backward(self, p):
        _, _, g, c, K = self._symbols(p)
        return p.beta3 > K * (1 + p.mu * g / c)


def _informing(p, u):
    return p.alpha_s * u + p.alpha_l * u / (u + p.k)


class Information(Form):
    states, infected, contact_rate = ("s1", "s2", "u"), ("u",), "beta"
    parameters = ("mu", "beta", "nu", "alpha_s", "alpha_l", "k", "d")

    def _rhs(self, p, s1, s2, u):
        f = _informing(p, u)
        return (
            p.mu * (1 - s1) - (f + p.beta * u) * s1 + p.d * s2 + p.nu * u,
            f * s1 - (p.d + p.mu) * s2,
            (p.beta * s1 - p.nu - p.mu) * u,
        )

    def _r0(self, p):
        return p.beta / (p.nu + p.mu)

    def _polynomial(self, p):
        D, K = p.d + p.mu, p.nu + p.mu
        A = -(K * p.alpha_s + p.beta * D)
        return A, p.k * A + D * (p.beta - K) - p.alpha_l * K, p.k * D * (p.beta - K)

    def _state(self, p, u):
        s1 = 1 / self._r0(p) if u else 1.0
        return s1, _informing(p, u) * s1 / (p.d + p.mu), u

    def _backward(self, p):
        return np.zeros_like(p.mu, bool)


class InformationTreatment(Form):
    states, infected, contact_rate = ("s1", "s2", "u", "tau"), ("u",), "beta"
    parameters = ("mu", "beta", "nu", "alpha_s", "alpha_l", "k", "d", "delta1", "delta2")

    def _rhs(self, p, s1, s2, u, tau):
        f = _informing(p, u)
        return (
            p.mu * (1 - s1) - (f + p.beta * u) * s1 + p.d * s2 + p.nu * u,
            f * s1 - (p.d + p.mu) * s2,
            (p.beta * s1 + p.delta2 * tau - p.nu - p.mu - p.delta1) * u,
            p.delta1 * u - (p.delta2 * u + p.mu) * tau,
        )

    def _r0(self, p):
        return p.beta / (p.nu + p.mu + p.delta1)

    def _polynomial(self, p):
        D, K = p.d + p.mu, p.nu + p.mu + p.delta1
        # beta D (u + k) (a2 u^2 + a1 u + a0) = (e u + K mu) (b2 u^2 + b1 u + b0)
        a2, a1, a0 = -p.delta2, p.delta2 - p.mu - p.delta1, p.mu
        b2, b1, b0 = p.alpha_s, D + p.alpha_s * p.k + p.alpha_l, D * p.k
        e = (p.nu + p.mu) * p.delta2
        return (
            p.beta * D * a2 - e * b2,
            p.beta * D * (a1 + p.k * a2) - e * b1 - K * p.mu * b2,
            p.beta * D * (a0 + p.k * a1) - e * b0 - K * p.mu * b1,
            D * p.k * p.mu * (p.beta - K),
        )

    def _state(self, p, u):
        tau = p.delta1 * u / (p.delta2 * u + p.mu)
        s1 = (p.nu + p.mu + p.delta1 - p.delta2 * tau) / p.beta if u else 1.0
        return s1, _informing(p, u) * s1 / (p.d + p.mu), u, tau

    def _backward(self, p):
        K = p.nu + p.mu + p.delta1
        return p.delta2 > K * (1 + p.mu / p.delta1 * (1 + (p.alpha_s + p.alpha_l / p.k) / (p.d + p.mu)))


FORMS = {
    "white_comiskey": WhiteComiskey(),
    "light_heavy": LightHeavy(),
    "heroin_education": HeroinEducation(),
    "education_light_hard": EducationLightHard(),
    "prison_counselling": PrisonCounselling(),
    "information": Information(),
    "information_treatment": InformationTreatment(),
}

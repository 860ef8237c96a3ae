"""The papers' printed parameter sets, and worked examples of every regime, with their known answers."""

from dataclasses import dataclass

from closed_forms import FORMS


@dataclass(frozen=True)
class Example:
    model: str
    name: str
    values: tuple
    # To the digits shown.
    r0: float
    regime: str
    # Per endemic equilibrium, by rising prevalence: the first infected state, and whether it is stable.
    endemic: tuple = ()
    # The leading eigenvalue of each, where known.
    eigenvalues: tuple = ()
    period: float | None = None
    # The first infected state's lowest and highest value on the cycle.
    cycle: tuple | None = None
    # R0 = 1 exactly, so `undecided` is a right answer too.
    marginal: bool = False

    @property
    def parameters(self):
        return FORMS[self.model].named(map(float, self.values))

    def __str__(self):
        return f"{self.model}-{self.name}"


W, L, H, E, P, I, T = FORMS
STABLE, UNSTABLE = True, False

# fmt: off
EXAMPLES = [
    Example(W, "W1", (0.4, 3, 0.4, 0.05, 0.05, 0.05), 0.8, "bistable",
            ((0.014654, UNSTABLE), (0.56868, STABLE)), (0.049, -0.207)),

    Example(L, "L1", (5, 5, 5, 0.02, 0.2, 0.5, 0.5, 0.1, 0.5, 0.2, 0.02, 0.5, 0.01), 2.288, "oscillatory",
            ((0.081955, UNSTABLE),), (0.177 + 0.537j,), 41.5, (4e-11, 0.432)),
    Example(L, "L2", (5, 0.2, 0.1, 0.005, 0.02, 0.5, 5, 0.001, 0.3, 0.01, 5, 0.02, 0.3), 9.502,
            "multi_endemic", ((0.027843, STABLE), (0.071649, UNSTABLE), (0.70363, STABLE)),
            (-0.035 + 0.081j, 0.040, -0.110)),
    Example(L, "L3", (2, 1, 1, 0.1, 0.1, 0.1, 1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05), 4.600, "endemic",
            ((0.45549, STABLE),)),
    Example(L, "L4", (0.2, 0.2, 1, *[0.1] * 9, 0.5), 0.358, "dfe"),
    Example(L, "L5", (10, 0.2, 5, 0.02, 0.1, 0.2, 0.02, 0.01, 0.05, 0.02, 2, 0.01, 1), 0.117, "dfe"),
    Example(L, "L6", (10, 0.01, 2, 1, 0.02, 2, 0.01, 0.2, 0.01, 0.05, 0.02, 10, 0.1), 2.986, "dfe",
            ((0.037978, UNSTABLE),)),
    Example(L, "L7", (1, 5, 0.5, 0.1, 0.1, 1, 2, 0.1, 0.05, 0.1, 0.05, 2, 5), 0.752, "bistable",
            ((0.014027, UNSTABLE), (0.34528, STABLE)), (0.103, -0.323)),
    Example(L, "L8", (2, 0.3, 0.03, 0.004, 0.04, 0.6, 8, 0.001, 0.3, 0.04, 7, 0.005, 0.8), 3.100,
            "multi_endemic", ((0.010189, UNSTABLE), (0.18642, UNSTABLE), (0.57065, STABLE)), period=143),

    Example(H, "H1", (1, 1, 4, 1, 0.5, 1, 1), 0.5, "dfe"),
    Example(H, "H1-beta-9", (1, 1, 9, 1, 0.5, 1, 1), 1.125, "endemic", ((0.038037, STABLE),)),
    Example(H, "H2", (1, 9, 9.5, 1, 1, 4, 4), 0.855, "dfe"),
    Example(H, "H3", (0.02, 0.2, 1, 0.02, 20, 1, 0.4), 1.082, "oscillatory",
            ((0.016158, UNSTABLE),), (0.00658 + 0.0321j,), 218, (0.00142, 0.0825)),
    Example(H, "H4", (0.1, 1, 2, 0.1, 10, 0.1, 1), 0.826, "bistable",
            ((0.0027416, UNSTABLE), (0.69635, STABLE)), (0.104, -0.092)),

    Example(E, "fig-1", (0.2, 0.4, 0.04, 0.1, 0.1, 0.04, 0.08, 0.1, 0.09), 0.0225, "dfe"),
    Example(E, "E1", (0.2, 0.4, 0.04, 4, 0.1, 0.04, 0.08, 0.1, 0.09), 0.900, "dfe"),
    Example(E, "E2", (0.05, 0.02, 100, 5, 3, 50, 50, 100, 100), 1.114, "oscillatory",
            ((0.00020294, UNSTABLE),), (0.160 + 1.38j,), 31.4, (3e-45, 0.0233)),
    Example(E, "E3", (0.1, 1, 0.1, 0.8, 1, 0.5, 5, 1, 1), 0.937, "bistable",
            ((0.0022202, UNSTABLE), (0.25604, STABLE)), (0.035, -0.304)),
    Example(E, "E4", (0.01, 0.01, 20, 0.3, 0.01, 3e4, 0.2, 1000, 20), 1.125, "oscillatory",
            ((1.0478e-5, UNSTABLE),), (0.044 + 0.590j,), 60.5),

    Example(P, "case-1", (3e-4, 11e-4, 3e-4, 1e-5, 1e-6, 1e-3, 4e-4, 2e-4, 1e-4, 1e-4), 0.9167, "dfe"),
    Example(P, "case-2", (2e-4, 1e-3, 1e-3, 5e-4, 5e-5, 5e-5, 1e-4, 1e-4, 1e-4, 1e-4), 0.7143, "dfe"),
    Example(P, "case-3", (1e-3, 3e-3, 1e-3, 3e-4, 3e-3, 2e-3, 2e-4, 1e-4, 1e-4, 1e-2), 1.3043, "endemic",
            ((0.11683, STABLE),)),
    Example(P, "P1", (0.1, 2, 0.1, 3, 1, 0.1, 2, 0.1, 0.1, 5), 0.870, "dfe"),
    Example(P, "P2", (0.1, 2, 0.1, 6, 0.1, 5, 2, 0.1, 1, 0.1), 0.870, "bistable",
            ((0.0066321, UNSTABLE), (0.14034, STABLE)), (0.095, -0.288)),
    Example(P, "P3", (0.02, 10, 5, 30, 0.005, 0.0005, 1, 3, 30, 0.0005), 1.109, "oscillatory",
            ((0.0029794, UNSTABLE),), (0.0196 + 0.204j,), 96.6, (6e-14, 0.0922)),
    Example(P, "P4", (0.05, 1, 0.2, 3, 3, 0.05, 0.5, 0.05, 0.1, 0.1), 1.25, "endemic", ((0.24881, STABLE),)),

    Example(I, "fig-2a", (0.5, 0.5, 0.5, 0.5, 0.5, 1.2, 0.5), 0.5, "dfe"),
    Example(I, "fig-2b", (0.25, 0.75, 0.25, 0.5, 0.5, 1.2, 0.5), 1.5, "endemic", ((0.18892, STABLE),)),

    Example(T, "fig-4a", (0.25, 0.75, 0.125, 0.5, 0.5, 1.2, 0.5, 0.25, 0.5), 1.2, "endemic",
            ((0.07475, STABLE),)),
    # The caption omits delta1 and delta2: these are Fig. 4a's.
    Example(T, "fig-4b", (0.01, 0.031, 0.01, 0.01, 0.01, 1.2, 0.01, 0.25, 0.5), 0.115, "dfe"),
    Example(T, "fig-5a", (0.01, 0.3333, 0.01, 0.9, 0.1, 0.01, 0.9, 0.5, 0.9), 0.641, "bistable",
            ((0.02309, UNSTABLE), (0.30525, STABLE))),
    Example(T, "fig-5b", (0.001, 0.02, 0.01, 0.01, 0.1, 1.2, 0.99, 0.01, 0.14), 0.952, "bistable",
            ((0.000966, UNSTABLE), (0.35521, STABLE))),
    Example(T, "fig-6a", (0.01, 0.02, 0.005, 0.01, 0.1, 1.2, 0.99, 0.005, 0.14), 1.0, "endemic",
            ((0.12855, STABLE),), marginal=True),
    Example(T, "fig-6b", (0.01, 0.02, 0.005, 1e-5, 1e-5, 0.01, 1e-5, 0.005, 0.064), 1.0, "bistable",
            ((0.000320, UNSTABLE), (0.004389, STABLE)), marginal=True),
    Example(T, "T1", (0.2, 2, 0.3, 1, 0.5, 0.0003, 1, 1, 3), 1.333, "multi_endemic",
            ((0.0013128, STABLE), (0.02163, UNSTABLE), (0.14572, STABLE)), (-0.062, 0.035, -0.103)),
    Example(T, "T2", (0.005, 5, 2, 0.003, 0.01, 0.002, 0.001, 2, 20), 1.248, "oscillatory",
            ((0.004163, UNSTABLE),), (0.00624 + 0.0482j,), 136, (0.00124, 0.0219)),
    Example(T, "T3", (1, 11, 9, 1, 1, 1, 1, 2, 12), 0.917, "dfe"),
    Example(T, "T4", (0.02, 0.2, 0.02, 0.03, 0.03, 0.02, 0.02, 0.1, 0.3), 1.429, "endemic",
            ((0.13658, STABLE),)),
]
# fmt: on

BY_NAME = {example.name: example for example in EXAMPLES}

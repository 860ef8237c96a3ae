"""The names in a Dataset of boundaries."""

# Curves and then points, in the order that they are numbered in, with their words on a picture.
KINDS = {
    "transcritical": "transcritical",
    "fold": "fold",
    "hopf": "Hopf",
    "global": "global bifurcation",
    "nonsmooth": "non-smooth bifurcation",
    "unresolved": "unresolved",
    "backward_onset": "forward turns backward",
    "cusp": "cusp",
    "bogdanov_takens": "Bogdanov\u2013Takens",
    "generalised_hopf": "generalised Hopf",
    "fold_hopf": "fold\u2013Hopf",
}

_OURS = ("vertex", "curve", "kind", "criticality", "invader", "prevalence")


def axis_variable(axis: str) -> str:
    """A parameter's own name, unless the Dataset needs that for something else."""
    return f"{axis}_" if axis in _OURS else axis

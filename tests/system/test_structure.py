"""The faces, invaders, accumulators and ceilings that trials find, against those that the equations show."""

import numpy as np
from classifying import study_of, values_of

import sweep


def rhs(t, y, p):
    first, second = p.beta * y.S * y.A, p.beta * y.S * y.B
    return {
        "S": 0.1 * (1 - y.x - y.S) - first - second,
        "E": first - y.E,
        "A": y.E - y.A,
        "B": second - 0.5 * y.B + p.mutation * y.A,
        "x": y.x * (1 - y.x) * (y.A - 0.01),
        "deaths": y.A + y.B,
    }


STATES = ("S", "E", "A", "B", "x", "deaths")
MODEL = sweep.Model(
    rhs,
    STATES,
    ("E", "A", "B"),
    {"beta": 2.0, "mutation": 0.1},
    domain=sweep.Box(**dict.fromkeys(STATES, (0, 1))),
)


def structure_at(mutation):
    study = study_of(MODEL)
    ((variant, _),) = study.engine().variants.among(values_of(study, mutation=mutation))
    return variant.equations.structure


def named(masks):
    return {"".join(np.array(STATES)[mask]) for mask in np.atleast_2d(masks)}


def test_what_feeds_itself_invades_together_and_a_count_is_left_out():
    found = structure_at(0.1)
    assert named(found.invasions.invader) == {"EA", "B", "x"}
    assert (named(~found.active), named(found.ceiling == 1), named(found.logged)) == (
        {"deaths"},
        {"x"},
        {"SEABx"},
    )
    assert found.smooth and not found.has_dfe_continuum


def test_a_parameter_at_zero_cuts_a_link_and_opens_a_face():
    linked, cut = (named(structure_at(mutation).faces) for mutation in (0.1, 0))
    assert {"S", "SB", "SEAB"} <= linked and "SEA" not in linked and "SEA" in cut


def test_with_no_births_the_disease_free_states_are_a_continuum():
    sir = sweep.Model(lambda t, y, p: (-y.S * y.I, (y.S - 0.5) * y.I, 0.5 * y.I), ("S", "I", "R"), ("I",), {})
    assert study_of(sir).engine().variants.generic.equations.structure.has_dfe_continuum

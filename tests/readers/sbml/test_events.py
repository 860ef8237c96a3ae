"""Events at fixed times."""

import numpy as np
import pytest
from sbml_files import File, sir

import sweep
from sweep._model.equations import Equations


def jumps(model, **parameters):
    params = {name: parameter.default for name, parameter in model.parameters.items()} | parameters
    return sorted(Equations(model, params).jumps(tuple(map(np.float32, params.values()))).tolist())


def test_a_lockdown_agrees_with_roadrunner(tmp_path):
    file = sir(day=10.5).event("time > day", {"beta": "beta / 4"}).event("time >= 30.5", {"beta": "2 * beta"})
    model = file.load(tmp_path)
    file.assert_as_roadrunner(sweep.simulate(model, np.linspace(0, 60, 13)))
    assert jumps(model, day=40) == [30.5, 40]


def test_piecewise_time_gives_jumps(tmp_path):
    model = sir(day=3).rule("beta", "piecewise(0, time / 7 > day && time - day < 50, 1)").load(tmp_path)
    assert jumps(model) == pytest.approx([21, 53])


@pytest.mark.parametrize(
    ("trigger", "true_before", "fired"),
    [
        ("time >= 2", True, [0, 0, 1, 1]),
        ("time > 2", True, [0, 0, 0, 1]),
        ("day <= time", True, [0, 0, 1, 1]),
        ("time == day", True, [0, 0, 1, 1]),
        ("!(time < day)", True, [0, 0, 1, 1]),
        ("clock - day >= -1", True, [0, 1, 1, 1]),
        ("time >= 1 && time < 1.5", True, [0, 1, 1, 1]),
        ("time > 2 && time < 1", True, [0, 0, 0, 0]),
        ("time >= 1 && day > 5", True, [0, 0, 0, 0]),
        ("time > 0", True, [0, 1, 1, 1]),
        ("time >= 0", True, [0, 0, 0, 0]),
        ("time >= 0", False, [1, 1, 1, 1]),
        ("time < 1", True, [0, 0, 0, 0]),
        ("time < 1", False, [1, 1, 1, 1]),
        ("true", False, [1, 1, 1, 1]),
    ],
)
def test_when_an_event_fires(tmp_path, trigger, true_before, fired):
    file = File(parameters={"k": 0, "day": 2}).rule("clock", "time")
    file.event(trigger, {"k": "k + 1"}, true_before=true_before)
    assert sweep.simulate(file.save(tmp_path), range(4)).k.values.tolist() == fired


def test_the_order_of_events_follows_swept_times(tmp_path):
    file = File(parameters={"k": 1, "day": 1})
    file.event("time >= day", {"k": "k + time"}).event("time >= 2", {"k": "10 * k"})
    result = sweep.simulate(file.save(tmp_path), [0, 2.5, 4], {"day": [1, 3]})
    assert result.k.values.tolist() == [[1, 20, 20], [1, 10, 13]]


@pytest.mark.parametrize(("at_trigger", "expected"), [(True, 2), (False, 11)])
def test_simultaneous_events_go_by_priority(tmp_path, at_trigger, expected):
    file = File(parameters={"k": 1})
    file.event("time >= 1", {"k": "k + 1"}, "1", at_trigger=at_trigger).event(
        "time >= 1", {"k": "10 * k"}, "2"
    )
    result = sweep.simulate(file.save(tmp_path), [0, 2])
    assert result.k[-1] == expected
    file.assert_as_roadrunner(result)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (("I > 10", {"beta": "0"}), "'e1' has a trigger that is not one fixed time"),
        (("sin(time) > 0", {"beta": "0"}), "not one fixed time"),
        (("time > 1 / beta", {"beta": "0"}), "not one fixed time"),
        (("time > 1", {"I": "0"}), "changes the state 'I'"),
        (("time > 1", {"beta": "I"}), "sets 'beta' from a state"),
        (("time > 1", {"cell": "1"}), "resizes compartment 'cell'"),
        (("time > 1", {"beta": "0"}, "I"), "priority that varies"),
        (("time > 1", {"beta": "0"}, None, "2"), "has a delay"),
    ],
)
def test_other_events_are_refused_by_name(tmp_path, event, message):
    with pytest.raises(sweep.InputError, match=message):
        sir().event(*event).load(tmp_path)

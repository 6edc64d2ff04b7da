import dataclasses
import datetime
import pickle

import numpy as np
import pytest

import transportcli
from transportcli.casefile.load import SHIPPED
from transportcli.formula.expr import Expr
from transportcli.frozen import deep_frozen, thawed

# Between them: tables, observations, probes, a flow, wells, a stretched grid and a sweep.
CASES = ["tracer", "pump-and-treat", "mt3dms-p05", "river-reach", "e-limiters"]


def parts(value, seen):
    """Every object that can be reached from `value`, including cached properties."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    if dataclasses.is_dataclass(value):
        inside = vars(value).values()
    elif isinstance(value, Expr):
        inside = (*value.args, value.payload)
    elif isinstance(value, dict):
        inside = value.values()
    else:
        inside = value if isinstance(value, (list, tuple, frozenset)) else ()
    for item in list(inside):
        yield from parts(item, seen)


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_no_part_of_a_case_can_be_changed(name, pickled):
    case = transportcli.load(SHIPPED / f"{name}.toml")
    case = pickle.loads(pickle.dumps(case)) if pickled else case
    for part in parts(case, set()):
        if isinstance(part, np.ndarray):
            assert not part.flags.writeable
        elif isinstance(part, (dict, list)):
            with pytest.raises(dataclasses.FrozenInstanceError):
                part[0] = 1
            with pytest.raises(dataclasses.FrozenInstanceError):
                part.clear()
        elif dataclasses.is_dataclass(part) or isinstance(part, Expr):
            first = "op" if isinstance(part, Expr) else dataclasses.fields(part)[0].name
            for attribute in (first, "unknown"):
                with pytest.raises(dataclasses.FrozenInstanceError):
                    setattr(part, attribute, 1)
            with pytest.raises(dataclasses.FrozenInstanceError):
                delattr(part, first)
        else:
            assert callable(part) or isinstance(
                part, (str, int, float, tuple, frozenset, datetime.date, type(None))
            )


def test_an_unpickled_case_gives_the_same_result():
    case = transportcli.load(SHIPPED / "smoke.toml")
    copy = pickle.loads(pickle.dumps(case))
    assert copy.fields[0].source is case.fields[0].source
    original, restored = transportcli.solve(case), transportcli.solve(copy)
    assert np.array_equal(original.fields["u"], restored.fields["u"])


def test_a_thawed_copy_can_be_changed_without_changing_the_original():
    original = deep_frozen({"well": [{"at": [1, 2]}]})
    copy = thawed(original)
    copy["well"][0]["at"].append(3)
    assert original == {"well": [{"at": [1, 2]}]}

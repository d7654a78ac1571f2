"""SBML models, against their solutions in closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sbml import EXCHANGE, document, event, reaction, rule, species
from sbml import math as mathml

import aopinn
from aopinn.cli.main import run
from aopinn.model.expression import evaluate
from aopinn.model.syntax import parse
from aopinn.petab.formulas import Writer, number, parse_formula

T = np.arange(5.0)


@pytest.fixture
def translated(tmp_path):
    def translate(text):
        (tmp_path / "m.xml").write_text(text)
        return run(["new", "--from", str(tmp_path / "m.xml"), "--out", str(tmp_path / "m.toml")])

    return translate


@pytest.fixture
def solved(translated, tmp_path):
    def solve(text):
        assert translated(text) == 0
        return aopinn.simulate(tmp_path / "m.toml", times=T).outputs

    return solve


def test_amounts_concentrations_and_compartments(solved):
    kinds = [
        species("A", 6, unit="Amount"),
        species("B", 0, where="nucleus"),
        species("C", 1, only=True),
        species("held", 4, boundary=True),
    ]
    local = '<listOfLocalParameters><localParameter id="k" value="0.25"/></listOfLocalParameters>'
    law = reaction("v", {"A": 1, "held": 1}, {"B": 2, "C": 1}, "cell*k*held*A", local)
    found, moved = solved(document({"k": 99}, kinds, [law])), 6 * (1 - np.exp(-T))
    assert found["A"] == pytest.approx((6 - moved) / 2)
    assert found["B"] == pytest.approx(2 * moved / 0.5)
    assert found["C"] == pytest.approx(2 + moved)


def test_a_growing_compartment_dilutes(solved):
    found = solved(document({}, [species("A", 3)], rules=[rule("rate", "cell", "1")]))
    assert found["A"] == pytest.approx(6 / (2 + T))


def test_rules_functions_and_initial_assignments(solved):
    rules = [rule("assignment", "u", "2 + time"), rule("rate", "x", "twice(u) - first + t")]
    starts = {"first": "u + A", "x": "first^2"}
    parameters = {"u": 0, "x": 0, "first": 0, "t": 10}
    functions = {"twice": "lambda(x, x + x)"}
    text = document(parameters, [species("A", 1)], rules=rules, starts=starts, functions=functions)
    assert solved(text)["x"] == pytest.approx(9 + 11 * T + T**2)


def test_piecewise_and_events(solved):
    rules = [rule("rate", "x", "piecewise(k, !(time < 1 || time > 3) && k != 0, 0)")]
    events = [
        event("time >= 2", {"k": "10*k"}),
        event("time >= 0", {"x": "100"}),
        event("0 <= time", {"x": "0.5"}, "false"),
        event("time >= 3", {"x": "7"}, more=f"<delay>{mathml('0.5')}</delay>"),
    ]
    found = solved(document({"k": 1, "x": 0}, [], rules=rules, events=events))
    assert found["x"] == pytest.approx([0.5, 0.5, 1.5, 11.5, 7])


ENTITY = '<!DOCTYPE sbml [<!ENTITY secret SYSTEM "m.xml">]><sbml '
RATE = [rule("rate", "x", "1")]


@pytest.mark.parametrize(
    "text, words",
    [
        (EXCHANGE.replace("<sbml ", ENTITY), "DOCTYPE"),
        (EXCHANGE[:400], "not valid SBML"),
        (EXCHANGE.replace("<ci> off </ci>", "<apply><minus/>" * 9000), "nested"),
        (EXCHANGE.replace("<ci> off </ci>", "<ci> of </ci>"), 'mean "off"'),
        (document({"x": 0}, [], rules=[rule("rate", "x", "floor(time)")]), '"floor"'),
        (document({"x": 0}, [], rules=[rule("rate", "x", "delay(x, 1)")]), '"delay"'),
        (document({"x": 0}, [], rules=[f"<algebraicRule>{mathml('x')}</algebraicRule>"]), "algebr"),
        (document({"x": 0}, [], rules=RATE, events=[event("x > 1", {"x": "0"})]), "trigger"),
        (document({"x": 0}, [], rules=RATE, starts={"x": "x + 1"}), "itself"),
        (
            document(
                {"x": 0}, [], rules=[rule("rate", "x", "f(x)")], functions={"f": "lambda(a, f(a))"}
            ),
            "calls itself",
        ),
    ],
    ids=range(10),
)
def test_what_is_not_supported_is_refused_by_name(translated, capsys, text, words):
    assert translated(text) == 2
    assert words in capsys.readouterr().err


def combined(parts):
    forms = {
        "({}) - ({})": lambda a, b: a - b,
        "({})*({})": lambda a, b: a * b,
        "-({}) + ({})": lambda a, b: b - a,
        "({})/(1 + ({})**2)": lambda a, b: a / (1 + b * b),
        "log(2 + abs({}), 2 + ({})^2)": lambda a, b: math.log(2 + abs(a), 2 + b * b),
        "piecewise({}, xor(1 < 2, 2 <= 2), {})": lambda a, b: b,
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), forms[form](a[1], b[1])),
        st.sampled_from(list(forms)),
        parts,
        parts,
    )


LEAVES = st.sampled_from([("3", 3), ("-2", -2), ("1e-1", 0.1), ("Pi", 7), ("time", 5)])


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.recursive(LEAVES, combined, max_leaves=4))
def test_a_formula_keeps_its_value(pair):
    written = Writer(lambda _: number(7), number(5), {}, [])(parse_formula(pair[0], "Pi".__eq__))
    assert float(evaluate(parse(written.text), {}).expr) == pytest.approx(pair[1], abs=1e-12)

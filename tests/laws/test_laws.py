"""The small seeded run of the laws. `python -m tests.laws` is the long one."""

import random
from collections import Counter

import pytest
from hypothesis import Phase, given, note, seed, settings

import lwdid_formula as lw
from lwdid_formula.formula.option_values import Choice, Flag
from lwdid_formula.formula.options import OPTIONS as TABLE
from lwdid_formula.formula.scope import SUMMARIES
from tests.laws.answers import CALLS, answers
from tests.laws.laws import LAWS, MOST
from tests.laws.models import DESIGN, EXCUSED, OPTIONS, draw, models


@pytest.mark.parametrize("name", LAWS)
def test_the_law_holds(name):
    law, tally = LAWS[name], Counter()

    @seed(name)
    @settings(max_examples=2 + law.share * 3 // 4, phases=[Phase.generate], report_multiple_bugs=False)
    @given(models(law.fixed))
    def holds(model):
        note(f"python -m tests.laws {name} {model.words}")
        law.check(model)
        tally.update(drawn=1, fitted=model.tally["fit", "answered"])

    holds()
    assert tally["fitted"] >= tally["drawn"] // 2


@pytest.fixture(scope="module")
def drawn():
    rng = random.Random(0)
    rare = [{"covariates": "x1", "estimator": name} for name in ("dml", "psm", "ipw")]  # with options of their own
    rare.append({"family": "poisson", "exposure": None, "call": None, "outcome": None, "varying": None})
    return [draw(rng.randrange, fixed) for fixed in [{}] * 200 + rare * 30]


def test_most_drawn_models_fit(drawn):
    fits = [isinstance(model.fit, lw.Fit) for model in drawn[:20]]
    assert sum(fits) >= MOST * len(fits)


@pytest.mark.parametrize("option", TABLE, ids=lambda option: option.name)
def test_every_option_is_drawn_or_excused(option, drawn):
    values = {model.options[option.name] for model in drawn if option.name in model.options}
    assert bool(values) != (option.name in EXCUSED), "Give it a line in OPTIONS or in EXCUSED, in tests/laws/models.py."
    if values and isinstance(option.kind, Choice | Flag):
        assert set(OPTIONS[option.name][1].split()) >= set(getattr(option.kind, "values", ["true", "false"]))


def test_every_term_is_drawn():
    written = " ".join(words for _, words in DESIGN.values())
    assert [name for name in (*SUMMARIES, "varying", "dose") if f"{name}(" not in written] == []


def test_every_diagnostic_is_called():
    functions = {name for name in lw.diagnostics.__all__ if name.islower()}
    assert functions - set(CALLS) == {"sensitivity"}  # it only gathers the others' reports


@pytest.mark.parametrize("call", [call for call in CALLS if call != "compare"])
def test_no_call_passes_by_refusal(call):
    rng = random.Random(call)
    tried = (
        draw(rng.randrange, {"call": call, "size": "small", "estimator": None, "repeated": None}) for _ in range(4)
    )
    assert any(answers(model, model.fit).get(call) == "answered" for model in tried)

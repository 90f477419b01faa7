"""These tests run parts of the scoreboard: fits of tables whose answers are known."""

import numpy as np
import pytest
import torch

import torchscale as ts

ISING_3D = {"tc": 0.221654626, "c1": 1.5873, "c3": 0.832}


def test_a_hard_table_has_an_answer_or_needs_a_warning(script):
    tables = list(script("tables").hard_tables())
    assert {table.group for table in tables} == {"hard"}
    assert all(table.must_warn != bool(table.truth) for table in tables)


@pytest.mark.slow
def test_a_seeded_part_of_the_scoreboard(script):
    """Fast, slow and vanishing corrections, with c2 held and free."""
    scoreboard = script("scoreboard")
    models = ("twisted-torus", "epidemic", "chain-ends", "pinning", "curie-weiss-m", "diamond")
    records = [scoreboard.fitted(t, "laplace") for t in script("tables").solvable_tables(0, models)]
    misses = scoreboard.misses(records).values()
    assert len(misses) >= 30
    assert sum(miss.held for miss in misses) >= 0.9 * len(misses)
    assert max(miss.pull for miss in misses) < 3.2
    assert sum(bool(record["warnings"]) for record in records) <= 1
    assert f"| laplace | all | 12, {len(misses)} |" in scoreboard.accuracy(records, records)


def test_the_readmes_example_holds_the_known_values_and_raises_no_warning():
    """The known tc lies near the end of the interval, which the draws of one seed place roughly.

    So the interval that must hold it is Laplace's, which needs no seed, and the draws must agree.
    """
    result = ts.fit(ts.read(ts.example_path()), fix={"c2": 0})
    assert result.warnings == () and result.undetermined == ()
    by_laplace = ts.fit(result.data, plan=result.plan, draws=0)
    for name, known in ISING_3D.items():
        sampled, expected = result.parameters[name], by_laplace.parameters[name]
        assert expected.interval[0] < known < expected.interval[1], name
        assert sampled.value == pytest.approx(expected.value, abs=0.25 * expected.total), name
        assert sampled.total == pytest.approx(expected.total, rel=0.5), name


@pytest.mark.slow
def test_the_draws_of_several_seeds_together_hold_the_readmes_known_values():
    data = ts.read(ts.example_path())
    plan = ts.fit(data, fix={"c2": 0}, draws=0).plan
    results = [ts.fit(data, plan=plan, seed=seed) for seed in range(5)]
    for name, known in ISING_3D.items():
        low, high = np.quantile(torch.cat([r.draws[name] for r in results]), [0.025, 0.975])
        assert low < known < high, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
def test_no_table_of_the_power_law_is_told_to_try_another(script):
    tables = script("tables")
    designed = [t for t in tables.all_tables(1) if t.model not in tables.SET_ASIDE]
    power = [table for table in designed if table.options.get("law") == "power"]
    power = [table for table in power if table.data.h is None]  # The check is run only on these.

    def is_told_to_try_another(table):
        result = ts.fit(table.data, **table.options, draws=0, scan=False)
        return "wrong-law" in [warning.code for warning in result.warnings]

    assert len(power) > 30
    assert [table.name for table in power if is_told_to_try_another(table)] == []


@pytest.mark.slow
def test_the_huber_fit_recovers_the_two_term_form(script):
    models = script("loss_models")
    N, D = models.CASES["hoffmann-ladder"].grid
    predict = script("language_models").fit_huber(ts.ScalingData(N, D, models.hoffmann(N, D)))
    assert predict(1e10, 1e12) == pytest.approx(models.hoffmann(1e10, 1e12), rel=1e-3)

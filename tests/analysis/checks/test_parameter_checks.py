"""These tests give made-up errors to the check prior-dominated."""

from torchscale.analysis.checks.parameter_checks import check_priors, find_undetermined


def get_prior_width(pool, name):
    return pool.posterior.declared[name].width


def test_a_posterior_must_be_clearly_narrower_than_its_prior(make_fit, place_model, assert_warns):
    def check(share):
        sd = share * get_prior_width(place_model(), "tc")
        return list(check_priors(make_fit(place_model(at={"tc": (0.0, sd)}))))

    assert_warns(check(0.8), "prior-dominated", "hardly narrow the prior of tc")
    assert check(0.7) == []


def test_an_undetermined_c3_is_warned_of_only_at_a_given_order(make_fit, place_model, assert_warns):
    pool = place_model(at={"c3": (1.0, get_prior_width(place_model(order=1), "c3"))}, order=1)
    assert_warns(check_priors(make_fit(pool, {"order": 1})), "prior-dominated", "determine c3")
    by_default = make_fit(pool, {"order": "auto"})
    assert list(check_priors(by_default)) == [] and find_undetermined(by_default) == ["c3"]

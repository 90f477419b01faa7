"""These fixtures are helpers that several files of whole fits share."""

import pytest


@pytest.fixture
def codes():
    """Give a function that lists the codes of a result's warnings."""

    def list_codes(result):
        return [warning.code for warning in result.warnings]

    return list_codes


@pytest.fixture
def message(codes):
    """Give a function that returns the text of a result's warning with some code."""

    def find_message(result, code):
        return result.warnings[codes(result).index(code)].message

    return find_message


@pytest.fixture
def assert_holds():
    """Give a function that asserts that each true value lies within 2.5 total errors."""

    def check(result, **truth):
        for name, value in truth.items():
            assert abs(result.parameters[name].value - value) < 2.5 * result.parameters[name].total

    return check


@pytest.fixture
def pulls():
    """Give a function that returns the miss of each learned parameter, over its error."""

    def measure_pulls(result, truth, error="sd"):
        estimates = {name: result.parameters.get(name) for name in truth}
        return {
            name: (estimate.value - truth[name]) / getattr(estimate, error)
            for name, estimate in estimates.items()
            if estimate and not estimate.fixed
        }

    return measure_pulls

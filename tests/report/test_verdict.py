import dataclasses

import pytest

import jaxred
from jaxred.report.words import verdict


def with_errors(result, h2, step=None, steady=None, **more):
    step, steady = (h2 if x is None else x for x in (step, steady))
    return dataclasses.replace(
        result, relative_h2_error=h2, step_error=step, steady_state_error=steady, **more
    )


@pytest.mark.parametrize(
    ("error", "grade"), [(9e-4, "excellent"), (2e-3, "good"), (2e-2, "fair"), (0.11, "poor")]
)
def test_the_grades(result, error, grade):
    assert f" {grade} match" in verdict(with_errors(result, error))


def test_an_infeasible_model_gets_a_warning_and_no_grade(result):
    words = verdict(with_errors(result, 1e-9, status=jaxred.Status.INFEASIBLE))
    assert words.startswith("Do not use this model")
    assert "match" not in words

import optax
import pytest

import jaxred
from tests.support import assert_feasible

RULES = {
    "polyak": optax.polyak_sgd(0.05),
    "momo": optax.contrib.momo(0.05),
    "sam": optax.contrib.sam(optax.adam(0.02), optax.sgd(1e-3)),
    "opaque sam": optax.contrib.sam(optax.adam(0.02), optax.sgd(1e-3), opaque_mode=True),
    "lookahead": optax.lookahead(optax.adam(0.02), 3, 0.5),
}


@pytest.mark.parametrize("name", RULES)
def test_rules_that_need_more_than_a_gradient_descend(problem, name):
    run = jaxred.solve(problem, jaxred.Palm(RULES[name], "signs"), iterations=40)
    assert run.history.error[-1] < 0.9 * run.history.error[0]
    assert_feasible(run.last, problem.pattern)


def test_one_that_cannot_work_is_refused(problem):
    inner = optax.chain(optax.clip(1.0), RULES["lookahead"])
    with pytest.raises(jaxred.InputError, match="lookahead outermost"):
        jaxred.solve(problem, jaxred.Palm(inner), iterations=1)

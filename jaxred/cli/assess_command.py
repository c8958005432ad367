"""jaxred assess: the errors of any model against a system."""

from argparse import Namespace

import jaxred
from jaxred.cli import console, inputs
from jaxred.cli.figures import ERROR_FIELDS, figures, window_of
from jaxred.io.models import read_model
from jaxred.report.verdict import assessment_verdict, error_rows


def run(args: Namespace) -> int:
    model, window = read_model(args.model), window_of(args)
    system = inputs.read_full_system(args)
    scores = jaxred.assess(
        system, model, window=window, **inputs.given(args, "shift", "tolerance", "solver")
    )
    for note in scores.notes:
        console.tell(note)
    if args.json:
        console.say_json(figures(scores, ERROR_FIELDS))
    else:
        console.say(assessment_verdict(scores))
        answers = {"Stable": scores.is_stable, "Positive": scores.is_positive}
        console.say_table(
            [*error_rows(scores), *((k, "yes" if x else "no") for k, x in answers.items())]
        )
    return 0 if scores.is_stable else 1

import re

import pytest

from jaxred.cli import arguments
from jaxred.cli.main import main
from jaxred.steps.choice import NAMED_RULES


def flags_shown(capsys, request):
    with pytest.raises(SystemExit, match="0"):
        main(["reduce", request])
    return {*re.findall(r"(?m)^  (?:-\w(?: \w+)?, )?(--[\w-]+)", capsys.readouterr().out)}


def test_help_shows_a_dozen_flags_and_the_rest_on_request(capsys):
    few, every = flags_shown(capsys, "--help"), flags_shown(capsys, "--help-all")
    assert len(few - {"--help", "--help-all"}) == 12
    assert {"--order", "--output", "--help-all"} < few < every
    assert {"--epsilon", "--delimiter", "--shift"} < every


def test_help_names_every_step_rule():
    assert re.split(", | or ", arguments._RULES) == [*NAMED_RULES]

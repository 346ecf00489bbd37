"""What each command must supply for its --help and its man page."""

import pytest

from gammafs.cli import COMMANDS
from gammafs.cli.dispatch import make_parser


@pytest.fixture(params=COMMANDS)
def parser(request):
    (commands,) = make_parser(COMMANDS, [request.param])._subparsers._group_actions
    return commands.choices[request.param]


def test_every_option_has_help(parser):
    assert [a.dest for a in parser._actions if a.option_strings and not a.help] == []


def test_the_description_has_an_example(parser):
    assert parser.prog in parser.description.partition("Example:\n")[2]

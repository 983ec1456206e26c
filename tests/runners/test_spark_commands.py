"""Every command on Spark, compared with the in-process result, whose values other tests check."""

from tests import every_command


def test_every_communication_pattern_has_a_call():
    assert every_command.COMMUNICATION_PATTERNS.keys() <= every_command.OPTIONS.keys()


class TestCommands(every_command.CommandContract):
    pass

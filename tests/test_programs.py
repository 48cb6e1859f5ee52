import pytest

from tests.programs import program


@pytest.mark.parametrize("everything,outcome", [("", pytest.skip), ("1", pytest.fail)])
def test_a_missing_program_is_named_and_fails_only_in_ci(everything, outcome, monkeypatch):
    monkeypatch.setenv("STACKPPR_TEST_EVERYTHING", everything)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="needs nil") as raised:
        program("nil-such-program")
    assert raised.type is outcome.Exception

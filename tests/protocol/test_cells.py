import pytest

from koopmesh.protocol.cells import plain_text, spreadsheet_text


@pytest.mark.parametrize("name", ["=A1", "+1", "-dP", "@x", "\tT", "\rT", " =A1"])
def test_a_formula_stays_text(name):
    assert spreadsheet_text(name) == f"'{name}"
    assert plain_text(spreadsheet_text(name)) == name


@pytest.mark.parametrize("name", ["TI-101", "a=b", "'quoted'", ""])
def test_an_ordinary_name_is_untouched(name):
    assert spreadsheet_text(name) == plain_text(name) == name

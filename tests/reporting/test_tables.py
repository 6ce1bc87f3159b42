"""What a summary and its tables inherit from statsmodels."""

import csv
import io

import pandas as pd
import pytest
from statsmodels.regression.linear_model import OLS

from drsurvey import DataError
from drsurvey.reporting.tables import Summary, TextTable
from tests.fits import quick

FORMS = ("as_text", "as_html", "as_latex_tabular", "as_csv")


def table():
    return TextTable([["a, b", "1"]], ["name", "value"], "Title")


def test_one_table_as_csv_can_be_read_back():
    found = pd.read_csv(io.StringIO(table().as_csv()))
    assert found.to_dict("list") == {"name": ["a, b"], "value": [1]}


def read_back(text):
    return [cell for row in csv.reader(io.StringIO(text)) for cell in row]


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1+2", "@x", "\t=A1", "\r=A1", " -ve", "＝1", "-"])
def test_text_stays_text_in_csv(text):
    summary = Summary([TextTable([[text, text]], [text, text], text)])
    summary.tables[0].title = text
    summary.add_extra_txt([text.replace("\r", "")])
    assert read_back(summary.as_csv()) == ["'" + text.strip()] * 6
    assert read_back(summary.tables[0].as_csv()) == ["'" + text.strip()] * 4


def test_signed_numbers_stay_numbers_in_csv():
    numbers = ["-1", "-0.250", "+0.31", "-1.20e-07", "-1,200", "-3.5%", "-inf"]
    assert read_back(TextTable([numbers]).as_csv()) == numbers


@pytest.mark.parametrize("form", FORMS)
def test_inserted_rows_and_changed_cells_are_shown(form):
    changed = table()
    changed.insert(2, ["added"])
    changed[1][1].data = 2.75
    changed.extend_right(TextTable([["right"], ["x"], ["y"]]))
    assert all(text in getattr(changed, form)() for text in ("added", "2.75", "right"))


@pytest.mark.parametrize("form", FORMS)
def test_statsmodels_format_options_are_refused(form):
    with pytest.raises(TypeError, match="data_fmts"):
        getattr(table(), form)(data_fmts=["%.1f"])


def test_a_width_that_cannot_hold_the_columns_is_refused():
    with pytest.raises(DataError, match="width must be a whole number of at least 6"):
        table().as_text(2)
    assert max(map(len, table().as_text(6).splitlines())) == 6


def test_a_dollar_sign_next_to_mathematics_stays_escaped_in_latex():
    assert r"\${}$<$5" in TextTable([["$<5", "1"]]).as_latex_tabular()


def test_a_long_table_repeats_its_header_in_latex():
    latex = TextTable([["a", "1"]] * 40, ["name", "value"]).as_latex_tabular()
    assert latex.count("name & value \\tabularnewline\n\\midrule") == 2
    assert latex.count(r"\begin{tabular}") == 2 and latex.count("a & 1") == 40


def test_a_table_added_by_statsmodels_is_shown_and_escaped():
    summary, other = quick().summary(), OLS([1.0, 2.0, 4.0], [1.0, 1.0, 1.0]).fit()
    summary.add_table_params(other, xname=["<first>"])
    assert "<first>" in summary.as_text() and "<first>" in summary.as_csv()
    assert "&lt;first&gt;" in summary.as_html() and "$<$first$>$" in summary.as_latex()

"""What is rare is decided by people, not by rows."""

from tests.people import SAMPLE, SURVEY, model, put


def test_rows_of_frequency_zero_do_not_make_a_querys_value_public():
    sample = SAMPLE.assign(zip=10_000 + SAMPLE.index % 30, n=1 * (SAMPLE.index % 30 > 0))
    survey = SURVEY.assign(zip=10_001 + SURVEY.index % 29)
    built = model(
        "y ~ age", put(sample, "n", 1, [0]), survey, subset="zip != 10000", freq_weights="n"
    )
    assert not any("10000" in (note.public or note.text) for note in built._analysis.study.notes)

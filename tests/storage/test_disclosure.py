"""A file without rows, and a pickle after remove_data(), hold nothing about one person."""

import copy
import pickle
import re
import struct
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from tests.fits import loaded, saved
from tests.people import SAMPLE, SURVEY, design, model, put

# Every planted text has "zq", and every planted number starts with these digits.
DIGITS = "73519"


def plant(frame, start):
    ids = 3 * (np.arange(len(frame)) * 300 // len(frame)) + start
    return frame.assign(
        mrn=[f"{'ns'[k % 2]}zq{k:04d}" for k in ids],
        visit=[f"{'ns'[k % 2]}zq{k % 45:02d}" for k in range(len(frame))],
        pid=int(DIGITS) * 10_000 + ids,
        assay=int(DIGITS) + np.random.default_rng(start).random(len(frame)).round(6),
    ).set_axis([f"rowzq{k}" for k in ids])


S, V = plant(SAMPLE, 0), plant(SURVEY, 1)
BOTH = pd.concat([S, V])
NUMBERS = [*BOTH["pid"], *BOTH["assay"], 7351900.0, 73519.0]
PACKED = {struct.pack(order + "d", x) for x in NUMBERS for order in "<>"}
PACKED |= {struct.pack("<i", x) for x in BOTH["pid"]}


def finder(table):
    return lambda mrn: mrn.map(table)


class Remembers:
    def memorize_chunk(self, x):
        self.first = sorted(x)[:20]

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x.isin(self.first)


NAMES = {
    "by_mrn": dict(zip(BOTH["mrn"], BOTH["assay"], strict=True)),
    "by_pid": dict(zip(BOTH["pid"].tolist(), BOTH["hdl"], strict=True)),
    "few": [*S["mrn"][:20], *V["mrn"][:20]],
    "few_pids": np.r_[S["pid"][:20], V["pid"][:20]],
    "remembers": patsy.stateful_transform(Remembers),
}
NAMES["tails"] = [mrn[1:] for mrn in NAMES["few"]]
NAMES["pattern"] = "|".join(NAMES["few"])
NAMES["escaped"] = rf"^(?:{'|'.join(NAMES['few'][8:32]).upper()})\b"
NAMES["digits"] = "|".join(map(str, NAMES["few_pids"]))
NAMES["some_pids"] = NAMES["few_pids"][15:25].tolist()
NAMES["shifted"] = (NAMES["few_pids"] + 5000).tolist()
NAMES["look_up"] = finder(NAMES["by_mrn"])


def traces(content):
    found = re.findall(rb"(?i:zq)\d+|(?<![\d.])" + DIGITS.encode() + rb"|7\.35\d*e\+0", content)
    return found + [packed for packed in PACKED if packed in content]


def assert_no_traces(results):
    assert traces(pickle.dumps(results))
    assert not traces(saved(results))
    assert not traces(saved(loaded(saved(results, remove_data=False), namespace=NAMES)))
    bare = copy.copy(results)
    bare.remove_data()
    assert not traces(pickle.dumps(bare))


@pytest.mark.parametrize(
    "term",
    [
        "I(mrn < 'o')",
        "I(visit < 'o')",
        "mrn.str[0]",
        "mrn.map(by_mrn)",
        "pid.map(by_pid)",
        "mrn.isin(few)",
        "pid.isin(few_pids)",
        "look_up(mrn)",
        "mrn.str[1:].isin(tails)",
        "pid.apply(lambda p: p in few_pids)",
        "I(pid % 2)",
        "pid.astype(int).isin(few_pids)",
        "np.isin(pid, test_elements=some_pids)",
        "I((pid // 1).isin(some_pids))",
        "I((pid + 5000).isin(shifted))",
        "mrn.str.contains(pattern)",
        "mrn.str.match(escaped, case=False)",
        "pid.astype(int).astype(str).str.fullmatch(digits)",
    ],
)
def test_what_a_term_reads_is_left_out_and_namespace_restores_predictions(term):
    results = model(f"y ~ age + {term}", S, V, NAMES).fit(penalty=None)
    assert_no_traces(results)
    assert_allclose(loaded(saved(results), namespace=NAMES).predict(S), results.predict())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("pid.map(by_pid) ~ age", {}),
        ("y ~ age", {"treatment": "mrn.isin(few)"}),
        ("y ~ age", {"sample_only": "~ remembers(mrn)"}),
        ("y ~ age", {"groups": "visit"}),
        ("y ~ age", {"subset": "mrn != 'szq0009' and pid not in [735190006, 735190007]"}),
        ("y ~ age", {"subset": "index != 'rowzq9' and not mrn.str.contains('nzq0006')"}),
        ("y ~ age", {"subset": "not mrn.str.contains('szq0009|nzq0012|szq0007')"}),
        ("y ~ age", {"subset": "pid.astype('int') != 735190006 and pid + 5000 != 735195009"}),
        ("y ~ age", {"survey": design(V).subset("mrn != 'szq0007'")}),
    ],
)
def test_what_other_arguments_read_is_left_out(formula, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        results = model(formula, S, **{"survey": V, "names": NAMES, **options}).fit(penalty=None)
    assert_no_traces(results)


@pytest.mark.parametrize(
    ("query", "shown"),
    [
        ("born != '1940-11-26'", "born != ..."),
        ("not born.isin(['26 Nov 1940']) and age > 20", "not born.isin([...]) and age > 20"),
        ("born != Timestamp(1940, 11, 26)", "born != Timestamp(..., ..., ...)"),
        ("born >= '1940-11-26' and born.dt.year != 1945", None),
        ("age < 79 and pid % 2 == 0 and sex != 'female'", None),
    ],
)
def test_a_query_is_saved_without_a_date_of_birth_but_with_its_cut_offs(query, shown):
    sample, survey = (
        f.assign(born=pd.date_range("1940-11-26", periods=len(f), freq="9D")) for f in (S, V)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        results = model("y ~ age", sample, survey, subset=query).fit(penalty=None)
    assert f"narrowed to {shown or query}.".encode() in saved(results)
    results.remove_data()
    assert f"narrowed to {shown or query}.".encode() in pickle.dumps(results)
    assert shown is None or query.encode() not in pickle.dumps(results)


def test_a_transform_that_learns_several_peoples_values_is_left_out():
    class Capped:
        def memorize_chunk(self, x):
            self.top = sorted(map(float, x))[-5:]

        def memorize_finish(self):
            pass

        def transform(self, x):
            return np.minimum(x, self.top[0])

    names = {"capped": patsy.stateful_transform(Capped)}
    assert not traces(saved(model("y ~ capped(assay)", S, V, names).fit(penalty=None)))


def replicated(row, weight):
    replicates = np.random.default_rng(0).exponential(size=(len(V), 40)) * V[["w"]].to_numpy()
    replicates[3] = row
    survey = put(V, "w", weight)
    return drs.SurveyDesign(survey, "w", replicates=replicates, replicate_method="bootstrap")


def heavy():
    return drs.SurveyDesign(put(V, "w", 73519.0), "w")


DOUBTED = {
    "a weight in other units": lambda: model("y ~ age", S, heavy()),
    "zero in every replicate": lambda: model("y ~ age", S, replicated(0, 100)),
    "replicates of weight zero": lambda: model("y ~ age", S, replicated(100, 0)),
    "a level of the sample alone": lambda: model("y ~ sex", put(S, "sex", "zq1"), V),
    "other scales": lambda: model("y ~ age", S, V.assign(assay=1.0 + V["hdl"]), subset="assay > 0"),
    "the survey's range": lambda: model(
        "y ~ age", S, V.assign(assay=73519.1 + V["hdl"] / 200), subset="assay > 0"
    ),
}


@pytest.mark.parametrize("build", DOUBTED.values(), ids=DOUBTED)
def test_warnings_are_saved_without_the_rows_that_they_quote(build):
    with pytest.warns(drs.DRSurveyWarning) as caught:
        results, other = (build().fit(penalty=None) for _ in range(2))
        pooled = drs.pool([results, other])
    assert traces(" ".join(str(warning.message) for warning in caught).encode())
    assert_no_traces(results)
    kinds = [[n.category for n in r._record.all_notes] for r in (results, loaded(saved(results)))]
    assert kinds[0] == kinds[1]
    pooled.remove_data()
    assert not traces(pickle.dumps(pooled))


@pytest.mark.parametrize(("n", "is_quoted"), [(4, False), (5, True)])
def test_a_code_is_saved_only_if_five_rows_hold_it(n, is_quoted):
    with pytest.warns(drs.DataWarning, match="has 9999 in|too skewed") as caught:
        results = model("y ~ age", put(S, "y", 9999, range(n))).fit(penalty=None)
    assert "has 9999 in" in str(caught[0].message)
    assert (b"has 9999" in saved(results)) == is_quoted


def test_a_constant_that_was_left_out_is_asked_for_by_name():
    results = model("y ~ mrn.map(by_mrn)", S, V, NAMES).fit(penalty=None)
    with pytest.raises(drs.DataError, match=r"namespace=\{'by_mrn': by_mrn\}"):
        loaded(saved(results)).predict(S)
    assert_allclose(loaded(saved(results, remove_data=False)).predict(S), results.predict())


def test_small_constants_about_no_one_are_saved():
    names = {"knots": [40, 60], "score": {"female": 1, "male": 3}, "low": S["hdl"].iloc[0]}
    formula = "y ~ bs(age, knots=knots) + sex.map(score) + I(hdl < low)"
    results = model(formula, S, V, names).fit(penalty=None)
    assert_allclose(loaded(saved(results)).predict(S), results.predict())


@pytest.mark.parametrize(
    "term", ["bs(x, knots=inner)", "I(x >= middle)", "I(x > middle)", "np.digitize(x, inner)"]
)
def test_cut_offs_and_knots_are_saved_though_a_row_has_them(term):
    sample, survey = (f.assign(x=f["hdl"] * 100 + f["age"]) for f in (S, V))
    inner = np.quantile(sample["x"], [0.3, 0.6], method="lower")
    results = model(f"y ~ {term}", sample, survey, {"inner": inner, "middle": inner[1]}).fit(None)
    assert_allclose(loaded(saved(results)).predict(sample), results.predict())


def test_saving_warns_of_a_level_under_five_rows_and_not_once_it_is_merged():
    rows = [*np.flatnonzero(S["t"] == 0)[:2], *np.flatnonzero(S["t"] == 1)[:3]]

    def fit(rows):
        return model("y ~ sex", put(S, "sex", "x", rows), put(V, "sex", "x")).fit(penalty=None)

    with pytest.warns(drs.DataWarning, match="under five rows.*sex = 'x'"):
        saved(fit(rows[:4]))
    saved(fit(rows[:4]), remove_data=False)
    saved(fit(rows))


def test_loading_rows_does_not_doubt_the_weights_again():
    with pytest.warns(drs.DRSurveyWarning):
        results = model("y ~ age", S, heavy()).fit(penalty=None)
    again = loaded(saved(results, remove_data=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.OverlapWarning)
        refit = again.model.fit(penalty=None)
    assert_allclose(refit.bse, results.bse)
    assert sum("one unit" in note for note in refit.summary().notes) == 1

"""The page for data officers: each sentence has a test, its tables are the contracts, and its warnings are earned."""

import contextlib
import importlib
import json
import re
import signal
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import psutil
import pytest
from studies import MODELS, Trial, assert_refuses, first, lmm, make_sites, promise
from support import running, wait_until

import dlong
from dlong import registry
from dlong.engine.dask_runner import DaskRunner
from dlong.engine.summary import Summary, from_json
from dlong.federation.questions import contracts_of
from dlong.formula.design import Design
from dlong.formula.specification import specify, specify_marginal

PLAIN = lmm("y ~ t + (1 | id)")


@pytest.fixture
def page(root):
    return (root / "docs/site.md").read_text()


@pytest.fixture
def trial(tmp_path):
    return Trial(tmp_path, {"b": make_sites((60,))["a"]})


def table(page, heading):
    """The cells of each row."""
    lines = page[page.index(heading) :].partition("\n\n")[0].splitlines()[2:]
    return [line.strip("| ").split(" | ") for line in lines]


def names(text):
    return re.findall("`([^`]+)`", text)


def sentences(page):
    """With the commands and the rules. The tables of steps and entries have tests of their own."""
    page = re.sub(r"(?m)^(#.*|```.*|\| Rule.*|\|-.*)$", "", re.sub(r"(?s)\| (Model|Entry) \|.*?\n\n", "", page))
    page = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", re.sub(r"(?m)^- \*\*.*?\*\* ", "\n", page)).replace("**", "")
    passages = (" ".join(text.split()).strip("| ") for text in re.split(r"\n\n|\n(?=\||dlong )", page))
    return [sentence for passage in passages if passage for sentence in re.split(r"(?<=\.) ", passage)]


def sums(trial, model, number=1):
    """The site's sums in one round of a model's new run."""
    before = trial.replies("b")
    for restart in (True, *[False] * (number - 1)):
        with contextlib.suppress(dlong.StudyWaiting):
            model(trial.study(restart=restart))
        trial.serve()
    (reply,) = (reply for reply in trial.replies("b") if reply not in before and reply["round"] == number)
    return {name: from_json(value) for name, value in reply["summary"].items()}


@promise("Each sentence of this page")
def test_each_sentence_has_a_test_and_each_quotation_a_sentence(root, page):
    modules = [importlib.import_module(path.stem) for path in root.glob("tests/test_study*.py")]
    quoted = {words for module in modules for test in vars(module).values() for words in getattr(test, "promises", ())}
    found = sentences(page)
    assert [sentence for sentence in found if not sentence.startswith(tuple(quoted))] == []
    assert [words for words in quoted if sum(sentence.startswith(words) for sentence in found) != 1] == []


def test_the_defaults_are_those_of_a_new_site(page, trial):
    policy = trial.outbox("b").site.policy
    defaults = {names(rule)[0]: default for rule, default, _ in table(page, "| Rule |")}
    assert defaults.keys() == vars(policy).keys()
    assert all(json.loads(text) == getattr(policy, rule) for rule, text in defaults.items() if "as you" not in text)


CONTRACTS = {step: own for model in registry.MODELS for step, own in contracts_of(model).items()}


def entries_of(step):
    """All that a step's contract lets leave, for a model with every part."""
    if step.startswith("qif"):
        specification = specify_marginal("y ~ 0 + x", "id", "t", varying="~ 1")
    else:
        mean = "scale(x)" if step == "dlong-scan" else "x"
        specification = specify(f"y ~ {mean} + (1 | id)", variance="~ x", between="~ x")
    given = dict.fromkeys(
        ["theta", "duals", "taus", "points", "shifts", "whitener", "anchors", "terms"], np.zeros((1, 1))
    ) | {"roots": np.zeros((1, 1, 1))}
    given |= (
        {"usual": 0.0, "screens": {"mean": None}} if step in ("wiser-equations", "mels-start", "qif-moments") else {}
    )
    given |= {"edges": [0, 1], "degree": 1, "family": "poisson", "correlation": "ar1", "joint": True, "target": ""}
    given |= {
        "subsets": 1,
        "replicates": 2,
        "model": "mels",
        "options": registry.declaration("mels")(formula="y ~ (1 | id)").options,
    }
    given |= {"variance_shift": None} if step in ("wiser-overview", "mels-overview") else {}
    margins = ["margins"] * getattr(CONTRACTS[step].step, "with_margins", False)
    return {name.partition(":")[0] for name in (*CONTRACTS[step].gives(Design(specification), given), *margins)}


def test_the_tables_list_every_step_with_its_entries_and_explain_each(page):
    steps = set()
    for _, asked, entries in table(page, "| Model |"):
        own = set(names(asked)) & set(CONTRACTS)
        listed = set().union(*(entries_of(name) if name in CONTRACTS else {name} for name in names(entries)))
        assert listed == set().union(*map(entries_of, own)), own
        steps |= own
    assert steps == set(CONTRACTS)
    explained = {name for entries, _ in table(page, "| Entry |") for name in names(entries)}
    assert explained == set().union(*map(entries_of, CONTRACTS))
    assert all(own.meaning(entry) for step, own in CONTRACTS.items() for entry in entries_of(step))


@promise("Beside these and the message's own address", "Every reply has your site's name")
def test_nothing_else_leaves(trial, monkeypatch):
    trial.advance(PLAIN, 2)
    (reply,) = trial.replies("b")
    address = {"format", "version", "kind", "study", "run", "round", "request", "attempt", "signature"}
    assert (reply.keys() - address, reply["sender"]) == ({"sender", "time", "data", "summary", "overflowed"}, "b")

    def leaky(runner, step, reduce=DaskRunner.reduce, **parameters):
        return reduce(runner, step, **parameters) + Summary(
            {"ids": Counter(["secret"])} if step.name in CONTRACTS else {}
        )

    monkeypatch.setattr(DaskRunner, "reduce", leaky)
    assert_refuses(trial, PLAIN, "failed on its own data")


SUMMED = MODELS | {
    "qif": lambda data: dlong.qif("count ~ t + x + group", data, "id", "t", "poisson"),
    "mels": lambda data: dlong.mels("y ~ t + (1 | id)", data, "~ t", "~ arm"),
    "nglmm": lambda data: dlong.nglmm("y ~ t + (1 | id)", data, "t"),
}


@pytest.mark.filterwarnings("ignore::dlong.DlongWarning")
@pytest.mark.parametrize("name", SUMMED)
def test_entries_are_sums_over_all_subjects(tmp_path, name):
    """A site that has each subject twice sends twice as much."""
    rows = make_sites((90,))["a"]
    trial = Trial(tmp_path, {"a": rows, "b": pd.concat([rows, rows.assign(id=rows["id"] + "b")])})
    trial.fit(SUMMED[name])
    for once, twice in zip(trial.replies("a"), trial.replies("b"), strict=True):
        for entry, value in once["summary"].items():
            if not isinstance(value := from_json(value), Counter | Summary):
                found = from_json(twice["summary"][entry])
                np.testing.assert_allclose(found, 2 * value, atol=1e-8 * (1 + np.abs(value).max()), err_msg=entry)


@promise("No minimum applies to the counts", "Those in use leave", "It holds no minimum")
def test_what_the_scan_and_the_counts_hold(trial):
    rows = trial.tables["b"].reset_index(drop=True)
    rows["group"] = pd.Categorical(rows["group"], ["c", "b", "a", "unused"])
    trial.tables["b"] = rows.assign(y=rows["y"].mask(rows.index == 0), count=rows["count"].mask(rows.index == 0, -0.5))
    used, found = rows[1:], sums(trial, lmm("y ~ group + scale(arm) + x + (1 | id)", weights="weight"))
    assert (found["rows"], found["dropped"], found["subjects"]) == (len(used), 1, 60)
    assert found["weights"].tolist() == [used.groupby("id")["weight"].first().sum(), used["weight"].sum()]
    assert found["sum:x"] == pytest.approx(used["x"].sum())
    assert found["levels:group"] == Counter(used["group"])
    assert list(found["order:group"]) == ['["c", "b", "a", "unused"]']
    np.testing.assert_allclose(np.sort(found["moments:scale(arm)"].nodes), [0, 1], atol=1e-12)
    found = sums(trial, lambda data: dlong.qif("count ~ t", data, "id", "t", "poisson"), 2)
    assert (found["out_of_range"], found["fractions"]) == (1, 1)


@promise("The token is keyed", "It never leaves your machine")
def test_the_token_differs_between_keys_and_runs_and_the_key_stays(tmp_path):
    rows = make_sites((60,))["a"]
    trial = Trial(tmp_path, {"a": rows, "b": rows})
    sums(trial, PLAIN, 2)
    sums(trial, PLAIN, 2)
    tokens = {(site, reply["run"], reply["data"]) for site in "ab" for reply in trial.replies(site)}
    assert len(tokens) == len({token for *_, token in tokens}) == 4
    posted = "".join(path.read_text() for path in trial.mailbox.iterdir())
    assert (tmp_path / "b.key").read_text().splitlines()[1][-40:] not in posted


@promise("It accepts no connection", "dlong site site.toml --data visits.csv #")
@pytest.mark.parametrize("workers", [[], ["--workers", 1]], ids=["alone", "with workers"])
def test_a_watching_site_listens_on_loopback_at_most_and_stops_on_an_interrupt(trial, workers):
    trial.tables["b"].to_parquet(path := trial.folder / "b.parquet")
    trial.advance(PLAIN)
    words = ["-m", "dlong", "site", trial.folder / "b.toml", "--data", path, *workers]
    with running(
        *words, stderr=subprocess.DEVNULL, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as site:
        wait_until(trial.latest("b").exists)
        family = [own := psutil.Process(site.pid), *own.children(recursive=True)]
        hosts = {c.laddr.ip for process in family for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
        site.send_signal(signal.SIGINT)
        site.wait(120)
    assert hosts == ({"127.0.0.1"} if workers else set())


@promise(
    "Sums are not a formal privacy guarantee",
    "Messages are signed",
    "Each request is judged alone",
    "The sums for `I(age > 60)`",
    "The same holds for replies from before",
    "So the policy guards against mistakes",
)
def test_whoever_reads_the_mailbox_can_take_the_difference_of_two_replies(trial):
    rows = trial.tables["b"]
    rows["age"] = np.where(first(rows, 1), 61, np.where(first(rows, 30), 50, 70))
    before = sums(trial, PLAIN)["sum:y"]
    counts = [sums(trial, lmm(f"y ~ I(age > {limit}) + (1 | id)"))[f"sum:I(age > {limit})"] for limit in (60, 61)]
    assert counts[0] - counts[1] == first(rows, 1).sum()
    trial.tables["b"] = rows[~first(rows, 1)]
    assert before - sums(trial, PLAIN)["sum:y"] == pytest.approx(rows[first(rows, 1)]["y"].sum())


@promise("Two to four subjects may pass", "So may a single subject")
def test_a_small_group_that_no_cross_table_shows_passes(trial):
    rows = trial.tables["b"]
    trial.tables["b"] = rows.assign(type1=first(rows, 10), type2=first(rows, 10, skip=10), dx=first(rows, 22))
    found = sums(trial, lmm("y ~ type1 + type2 + dx + (1 | id)"))
    assert found["sum:dx"] - found["sum:type1"] - found["sum:type2"] == first(rows, 2, skip=20).sum()
    assert rows[first(rows, 2, skip=20)].groupby("arm")["id"].nunique().tolist() == [1, 1]
    assert "hessian" in sums(trial, lambda data: dlong.wiser("y ~ type1 + type2 + dx + (1 | id)", data, "~ arm"), 3)


@promise("A steep transformation")
def test_a_sum_that_one_subject_dominates_passes(trial):
    rows = trial.tables["b"]
    rows["steep"] = rows["t"] * (1 + 199 * first(rows, 1))
    assert rows[first(rows, 1)]["steep"].sum() > sums(trial, lmm("y ~ steep + (1 | id)"))["sum:steep"] / 2


@promise("If all subjects with some level")
def test_the_sums_show_a_group_that_is_all_alike(trial):
    rows = trial.tables["b"]
    rows["exposed"], rows["ill"] = 1 * first(rows, 10), 1 * first(rows, 30)
    found = sums(trial, lmm("ill ~ exposed + (1 | id)"), 2)
    centred = found["between"][-2, -1] + found["within"][-2, -1]
    assert centred + rows["exposed"].sum() * rows["ill"].mean() == pytest.approx(rows["exposed"].sum())


@promise("Each gives new equations", "`max_rounds` counts for each model")
def test_another_formula_or_option_has_rounds_of_its_own(trial):
    trial.configure("b", max_rounds=2)
    for model in (PLAIN, lmm("y ~ x + (1 | id)"), lmm("y ~ t + (1 | id)", reml=False)):
        assert "within" in sums(trial, model, 2)
    assert_refuses(trial, PLAIN, "no more rounds")


@promise("With few subjects, or by REML", "So they can show")
def test_nearby_points_give_sums_of_products_of_three_columns(tmp_path):
    rows = make_sites((120,))["a"]
    number = rows["id"].factorize()[0]
    rows = rows.assign(a=1.0 * (number % 3 != 0), b=1.0 * (number % 3 != 1), c=1.0 * (number % 3 != 2))
    rows.loc[number < 12, ["a", "b", "c"]] = 0.0
    rows.loc[number == 20, ["a", "b", "c"]] = 1.0  # the only subject with all three
    trial = Trial(tmp_path, {"b": rows})
    trial.fit(lambda data: dlong.mels("y ~ a + b + (1 | id)", data, "~ c", scale=False))
    (reply,) = (own["summary"] for own in trial.replies("b") if "hessians" in own["summary"])
    changes = from_json(reply["hessians"]) - from_json(reply["hessian"])
    assert changes.shape[0] == 5
    assert np.abs(changes[1, 2, 4]) > 1e-9  # in the coefficients of a, b and c

import json

import numpy as np
import pytest
from click.testing import CliRunner

from madsopt import minimize
from madsopt.cli import main

X = np.random.default_rng(2).uniform(1, 3, (20, 2)).round(4)
EXACT = ("--definition", "TYPE PRS RIDGE 0")


def cost(x):
    return [x[0] ** 2 + 2 * x[1], x[0] - x[1]]


def table(header, row="{a},{b},{f}"):
    return "\n".join([header, *(row.format(a=x[0], b=x[1], f=cost(x)[0], c=cost(x)[1]) for x in X)]) + "\n"


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def model(content, *arguments, status=0, name="data.csv"):
        if content is not None:
            (tmp_path / name).write_text(content, encoding="utf-8")
        result = CliRunner().invoke(main, ["model", name, *arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.output

    return model


def test_the_usual_models_are_ranked_and_the_best_predicts(model):
    found = model(table("a,b,cost"), "--at", "2 2", "--at", "(0, 1)", "--json")
    errors = [row["error"] for row in found["models"]]
    assert (len(errors), errors) == (9, sorted(errors))
    assert found["best"].startswith("TYPE PRS DEGREE OPTIM")
    assert [(p["mean"], p["outside"]) for p in found["predictions"]] == [
        (pytest.approx([8]), False),
        (pytest.approx([2]), True),
    ]


def test_the_error_is_that_of_leaving_each_point_out(model):
    f = np.array([cost(x)[0] for x in X])
    errors = [f[i] - np.delete(f, i).mean() for i in range(len(f))]
    (row,) = model(table("a,b,f"), "--definition", "TYPE PRS DEGREE 0 RIDGE 0", "--json")["models"]
    assert row["rmse"] == pytest.approx([np.sqrt(np.mean(np.square(errors)))])


@pytest.mark.parametrize(
    ("content", "arguments", "outputs"),
    [
        (table("run;a;b;f;c", "r;{a};{b};{f};{c}").replace(".", ","), ["--outputs", "F, c"], ["f", "c"]),
        (table("f,a,b,c", "{f},{a},{b},{c}"), ["--inputs", "a,b"], ["f", "c"]),
        (table("a,b,f,c", "{a},{b},{f},{c}"), ["--outputs", "2"], ["f", "c"]),
        (table("f,x1,x2,c", "{f},{a},{b},{c}"), [], ["f", "c"]),
        (table("2 2", "{a} {b} {f} {c}") + "1 1 1e20 0\n1 2 crashed\n", ["--inputs", "2"], ["column3", "column4"]),
    ],
)
def test_columns_are_chosen_by_name_or_count(model, content, arguments, outputs):
    found = model(content, *arguments, *EXACT, "--at", "2 1", "--json")
    assert (found["outputs"], found["points"]) == (outputs, 20)
    assert found["predictions"][0]["mean"] == pytest.approx([6, 1])


def test_a_journal_and_its_export_give_the_same_model(model, tmp_path):
    minimize(cost, [2, 2], bounds=[(1, 3)] * 2, outputs="OBJ PB", max_evals=15, journal=tmp_path / "run.journal")
    exported = CliRunner().invoke(main, ["export", "run.journal"]).stdout
    for found in (model(None, *EXACT, "--json", name="run.journal"), model(exported, *EXACT, "--json")):
        assert (found["inputs"], found["outputs"]) == (["x0", "x1"], ["f", "c1"])


def test_a_parameter_file_stands_for_its_journal(model):
    assert "there is no journal" in model("dimension 2\nX0 ( 1 2 )\nLOWER_BOUND ( 0 0 )\n", status=2)


def test_points_to_predict_are_matched_by_name_and_derivatives_are_analytic(model, tmp_path):
    (tmp_path / "new.csv").write_text("b;a\n1,5;2\n")
    arguments = ("--definition", "TYPE DACE REGRESSION 2", "--predict", "new.csv", "--derivatives")
    (point,) = model(table("a,b,f"), *arguments, "--json")["predictions"]
    assert point["jacobian"][0] == pytest.approx([4, 2])
    assert point["hessian"][0] == pytest.approx(np.array([[2, 0], [0, 0]]), abs=1e-6)
    text = model(None, *arguments)
    assert "Derivatives of f at 2 1.5" in text
    assert "The model of f can be trusted" in text


def test_a_transform_is_named_in_the_result(model):
    found = model(table("a,b,f"), "--transform", "log", "--definition", "TYPE DACE", "--at", "2 2", "--json")
    assert found["outputs"] == ["ln(f)"]
    assert found["predictions"][0]["mean"] == pytest.approx([np.log(8)], abs=1e-3)


def test_what_is_left_out_is_said_and_names_stay_text(model):
    content = table("id,[red]a\x1b[0m,b,f", "r,{a},{b},{f}") + "r,1,1,#N/A\n"
    text = model(content, *EXACT, "--definition", "TYPE PRS DEGREE 30", "--max-points", "10")
    for part in ("not used: id", "1 of 21 points", "10 of the 20", "more than 200 terms", "[red]a\\x1b[0m"):
        assert part in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--outputs", "kost"], "did you mean cost?"),
        (["--inputs", "3"], "no column of numbers is left to be an output"),
        (["--inputs", "a", "--outputs", "a"], "chosen twice"),
        (["--at", "1"], "a number for each of a, b"),
        (["--predict", "none.csv"], "cannot read none.csv"),
        (["--definition", "TYPE PRS DEGREE 30"], "lower DEGREE"),
        (["--transform", "negative-log"], "cannot take -ln(-cost)"),
        (["--derivatives"], "needs points"),
        (["--derivatives", "--at", "1 1", *EXACT], "only TYPE DACE"),
    ],
)
def test_misuse_is_explained(model, arguments, message):
    assert message in model(table("a,b,cost"), *arguments, status=2)


@pytest.mark.parametrize("content", ["a,y\n1,nan\n2,nan\n3,4\n", "a,y\n1,2\n1,3\n1,4\n"])
def test_data_without_two_different_points_are_refused_once(model, content):
    assert model(content, status=2).count("at least 2") == 1

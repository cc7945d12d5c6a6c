"""The examples in the docs run, each page or docstring from top to bottom in an empty folder."""

import doctest
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from closeness import approx

import jaxsde
from jaxsde._cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
MAIN = {
    "fit", "log_likelihood", "kalman_filter", "smooth", "predict", "simulate", "discretize",
    "intervals", "profile", "bootstrap", "crlb", "select", "diagnose", "summary", "plot",
    "monte_carlo", "maximize", "read_series", "save_model", "load_model", "Model", "Method",
}  # fmt: skip
WITH_EXAMPLES = {name for name in jaxsde.__all__ if ">>>" in (getattr(jaxsde, name).__doc__ or "")}


SLOW = {
    *("models.md", "methods.md", "monte-carlo.md", "nonlinear.md", "bayesian-optimisation.md"),
    *("first-fit.md", "tracking.md", "identification.md", "monte_carlo", "bootstrap"),
}


def case(value, name):
    return pytest.param(value, id=name, marks=[pytest.mark.slow] * (name in SLOW))


def is_alike(line, other):
    """The same words, and the same numbers but for their last digits."""
    number = r"\d+\.?\d*"
    if re.sub(number, "", line).split() != re.sub(number, "", other).split():
        return False
    ours, theirs = (list(map(float, re.findall(number, x))) for x in (line, other))
    return ours == approx(theirs, rel=5e-3)


def examples(page):
    for language, code in re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    ):
        if language == "python":
            yield code
        else:
            yield from (
                shlex.split(line, comments=True)[1:]
                for line in code.splitlines()
                if line.startswith("jaxsde ")
            )


@pytest.mark.parametrize("page", [case(page, page.name) for page in PAGES if any(examples(page))])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), names)
        elif example[0] == "study":  # minutes of work, which test_study.py does in small
            assert _parser("study").parse_args(example).command == "study"
        else:
            assert main([str(ROOT / x) if x.startswith("jaxsde/") else x for x in example]) == 0
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```output\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        for line in shown.splitlines():
            assert any(is_alike(line, own) for own in printed.splitlines()), line


@pytest.mark.parametrize("name", [case(name, name) for name in sorted(MAIN | WITH_EXAMPLES)])
def test_docstring_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__, "jax": jax, "jaxsde": jaxsde, "np": np}
    test = doctest.DocTestParser().get_doctest(getattr(jaxsde, name).__doc__, names, name, None, 0)
    assert any(example.want for example in test.examples), "no example checks a value"
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


def test_the_example_beside_dynamax_runs_where_that_is_installed():
    pytest.importorskip("dynamax")
    page = ROOT / "docs" / "coming-from.md"
    [example] = re.findall(r"^```py\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    exec(compile(next(examples(page)) + example, str(page), "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"

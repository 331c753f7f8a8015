"""The scripts in examples/, the manual's programs and links, and the docstrings' examples."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gcb_torch

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
WITH_EXAMPLES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted(ROOT.glob("gcb_torch/**/*.py"))
    if ">>> " in file.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run(name):
    """A script's variables, once it has drawn its plot."""
    variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert plt.imread(f"{name}.png").std() > 0
    return variables


def test_the_likelihood_resolves_a_close_pair_where_music_cannot():
    script = run("close_pair")
    errors, bound = script["errors"], script["bound"]
    assert (errors["GCB with the likelihood"] / bound).tolist() == pytest.approx([1] * 6, abs=0.25)
    assert errors["MUSIC"][0] > 2


def test_every_transmitter_is_found_on_its_channel():
    script = run("sdr_signals")
    assert script["found"].azimuth == pytest.approx(script["azimuths"], abs=1)
    assert script["found"].frequency == pytest.approx(script["frequencies"], abs=3e3)


def test_both_talkers_are_counted_and_placed():
    script = run("talkers")
    assert script["found"].azimuth == pytest.approx(script["truth"], abs=3)


@pytest.mark.parametrize("name", ["measured_manifold", "self_calibration", "unrolled_network"])
def test_a_better_model_of_the_array_removes_most_of_the_error(name):
    before, after = (error.square().mean().sqrt() for error in run(name)["errors"].values())
    assert after < before / 4


def test_the_stages_uncover_the_weak_source():
    script = run("greedy_stages")
    assert script["found"].tolist() == pytest.approx(script["truth"].tolist(), abs=0.5)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_docstrings_examples_print_what_they_say(name):
    public = {each: getattr(gcb_torch, each) for each in gcb_torch.__all__}
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=public)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manuals_programs_run_and_its_links_lead_somewhere(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(code, page.name, "exec"), namespace)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []

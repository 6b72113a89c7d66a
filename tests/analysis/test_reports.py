import base64
import csv
import io
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from browser import headless
from evoked import evoked
from matplotlib.image import imread

from eegheads import Notice, build_model, compare, explain, fit, write_report
from eegheads.analysis.report import figures
from eegheads.analysis.report import fit as report
from eegheads.analysis.report import tables as report_tables

SCRIPT, DOLLARS = "<script>alert(1)</script>", r"$\nonsense$"  # as a formula, the second would not parse
PROBE = {"backbone": "waveform", "head": "flatten", "solver": "ridge"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        """Decoding fails for anything that is not inside the page."""
        contents = (base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True) for link in self.links)
        return [imread(io.BytesIO(content)) for content in contents]


def run(recipe, trials, cv=None, **settings):
    return fit(build_model(recipe, trials, **settings), trials, recipe, cv=cv, **settings)


@pytest.fixture(scope="module")
def awkward():
    """Labels, subjects and channels that HTML or matplotlib could take for markup."""
    trials = evoked(each=10)
    return replace(
        trials,
        labels=np.where(trials.labels == "target", SCRIPT, DOLLARS),
        subjects=np.repeat([DOLLARS, '"><img src=x>', "_a", "{{ 被 }}"], 10),
        signal=replace(trials.signal, ch_names=["Cz", "Pz", "Oz", DOLLARS, "<script>"]),
    )


@pytest.fixture(scope="module")
def trained(awkward):
    return run("scratch", awkward, cv=2, epochs=2)


@pytest.fixture(scope="module")
def path(trained, tmp_path_factory):
    write_report(trained, path := tmp_path_factory.mktemp("report") / "report.html")
    return path


def test_a_fit_report_is_one_file_in_which_text_stays_text(trained, path):
    page = Page(path.read_text(encoding="utf-8"))
    assert "script" not in page.tags and len(page.pictures) == 5
    for text in (SCRIPT, '"><img src=x>', "{{ 被 }}", f"{trained.balanced_accuracy:.3f}", "unseen subjects by 2-fold"):
        assert text in page.text


def test_each_figure_is_also_svg_and_each_table_csv(trained, path):
    html, folder = path.read_text(encoding="utf-8"), path.with_name("report-files")
    texts = {file.stem: "".join(ElementTree.parse(file).getroot().itertext()) for file in folder.glob("*.svg")}
    assert len(texts) == html.count("<img") and DOLLARS in texts["subjects"]
    assert len(list(folder.glob("*.csv"))) == html.count("<table")
    with (folder / "subjects.csv").open(encoding="utf-8") as file:
        scores = {row["Subject"]: float(row["Balanced accuracy"]) for row in csv.DictReader(file)}
    assert scores == pytest.approx(trained.metrics["per_subject"])
    assert "@article{lawhern2018eegnet," in (folder / "references.bib").read_text(encoding="utf-8")
    for paragraph in (folder / "methods.txt").read_text(encoding="utf-8").strip().split("\n\n"):
        assert paragraph in Page(html).text
    assert "fit(model, trials, recipe='scratch', cv=2, epochs=2)" in Page(html).text


def test_a_figure_of_an_earlier_report_is_named(tmp_path):
    (tmp_path / "report-files").mkdir()
    (tmp_path / "report-files/shots.svg").touch()
    with pytest.warns(Notice, match=r"no part of this report: \S+shots\.svg\.$"):
        write_report(run("linear-probe", evoked(each=8), cv=0, **PROBE), tmp_path / "report.html")


def test_a_candidate_that_one_fold_gave_up_is_said_to_be_given_up_there_alone():
    given_up = {"name": "net", "inner_mae": None, "share": 0.0, "note": "5 epochs; given up after one inner fold"}
    chosen = given_up | {"inner_mae": 2.0, "share": 0.22, "note": "5 epochs"}
    other = chosen | {"name": "ridge", "share": 0.78, "note": ""}
    sheet = report_tables._candidates([{"candidates": [given_up]}, {"candidates": [other, chosen]}], "mae")
    assert sheet.rows == [
        ("ridge", 2.0, 1, 0.39, ""),
        ("net", 2.0, 1, 0.11, "5 epochs; given up after one inner fold (in 1 of 2 folds)"),
    ]


def test_text_stays_text_in_a_comparison(awkward, tmp_path):
    compare(awkward, "waveform", ["flatten"], tmp_path, cv=2, solver="ridge")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and len(page.pictures) == 4 and "within noise" in page.text


def test_text_stays_text_in_an_explanation(trained, awkward, tmp_path):
    explain(trained.model, awkward, tmp_path, segments=1)
    page = Page((tmp_path / "explanation.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and len(page.pictures) == 4 and SCRIPT in page.text


def test_a_report_of_auto_shows_what_was_tried_and_warns_of_the_eyes_once():
    result = run("auto", evoked(site="Fp1"), budget="quick")
    text = Page(report.fit_page(result.metrics, {"subjects": ""})).text
    assert text.count("Eye movements") == 1 and "transductive" in text
    assert all(row["name"] in text for row in result.metrics["folds"][0]["candidates"])


def test_a_run_without_held_out_trials_claims_no_score():
    page = Page(report.report_of(run("linear-probe", evoked(each=8), cv=0, **PROBE)))
    assert "no held-out score" in page.text and "Balanced accuracy" not in page.text


@pytest.mark.parametrize("head", ["hmlr", "prototype", "lorentz-attention", "heegnet", "linear"])
def test_only_hyperbolic_heads_are_drawn_in_the_disc(head):
    trials = evoked(each=8)
    points, disc = report._plane(run("linear-probe", trials, backbone="waveform", head=head, epochs=1).model, trials)
    assert disc == (head != "linear") and points.shape == (32, 2) and points.std(0).min() > 0
    assert not disc or np.linalg.norm(points, axis=1).max() < 1


def test_drawing_leaves_the_users_settings_alone():
    figures.subject_scores({DOLLARS: 0.5}, 0.5, 0.5)
    assert matplotlib.rcParams["text.parse_math"]


def test_a_browser_renders_the_report(path, tmp_path):
    flags = ["--window-size=1000,1400", f"--screenshot={tmp_path / 'page.png'}"]
    subprocess.run(
        [*headless(tmp_path / "profile"), *flags, path.as_uri()], check=True, capture_output=True, timeout=120
    )
    pixels = imread(tmp_path / "page.png")[..., :3]
    # Only the bars of the subjects' scores have this colour, so it shows that the page let its pictures load.
    assert (np.abs(pixels - matplotlib.colors.to_rgb("#1f6fb2")).max(-1) < 0.02).mean() > 0.01

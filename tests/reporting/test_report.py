import base64
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxglm as jg


class Page(HTMLParser):
    """A report as its tags, its text, the rows of its tables, and the text within its plots."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self.plots, self.links = set(), "", [], {}, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].split(",")[1]))
            self.plots[attributes["alt"]] = [node.text for node in svg.findall(".//{*}text")]

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("td", "th") and data.strip():
            self.rows[-1].append(data)


@pytest.fixture(scope="module")
def counts():
    return jg.glm("patents ~ rd_sales * exp(log_rd / 5)", jg.datasets.load("patents"), "poisson")


def test_the_patent_report_is_complete_and_stands_alone(counts, tmp_path):
    before, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    page = Page(jg.report(counts, str(tmp_path / "patents.html")))
    assert [path.name for path in tmp_path.iterdir()] == ["patents.html"]
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert dict(matplotlib.rcParams) == before and pyplot.get_fignums() == figures

    findings = jg.check(counts).findings
    assert len(findings) and all(
        text in page.text for text in [*findings.evidence, *findings.remedy]
    )
    assert "377.182 on 66 df" in page.text and "Left out" not in page.text
    assert len(page.plots) == 21 and "65" in page.plots["Normal QQ plot"]
    header = next(k for k, row in enumerate(page.rows) if "rules" in row)
    first = dict(zip(page.rows[header], page.rows[header + 1], strict=True))
    assert (first["row"], first["patents"], first["cooks_distance"]) == ("5", "40", "281.742")


def test_two_threads_change_no_global_state(tmp_path):
    fit = jg.glm("cycles ~ length", jg.datasets.load("wool"))
    alone = jg.report(fit, tmp_path / "alone.html").read_bytes()
    with matplotlib.rc_context({"svg.fonttype": "path", "text.color": "white"}):
        settings, filters = dict(matplotlib.rcParams), warnings.filters
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(jg.report, fit, tmp_path / f"{k}.html") for k in range(2)]
            while not all(job.done() for job in jobs):
                assert dict(matplotlib.rcParams) == settings and warnings.filters is filters
                wait(jobs, timeout=0.02)
        assert dict(matplotlib.rcParams) == settings and warnings.filters is filters
    assert all(job.result().read_bytes() == alone for job in jobs)


def test_a_small_fit_is_checked_plotted_and_reported_without_compiling(tmp_path):
    code = """
import sys, jax, numpy, jaxglm as jg
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **names: "backend_compile" in event and compiled.append(names)
)
fit = jg.glm("patents ~ log_rd + rd_sales", jg.datasets.load("patents"), jg.NegativeBinomial())
jg.plot(fit), jg.report(fit, sys.argv[1])
assert not compiled, compiled
jax.jit(lambda x: x + 1)(numpy.ones(3))
assert compiled
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "r.html"], check=True)


def test_users_text_stays_text(tmp_path):
    rng, name, label = np.random.default_rng(0), "<b>&", "<script>$x^$"
    data = pd.DataFrame({"y": rng.normal(size=30), name: np.resize(["<i>", "日本"], 30)})
    data.loc[3, "y"] = 42.5
    # The outlier shares its label with an ordinary row before it.
    data.index = [label if k in (0, 3) else k for k in range(30)]
    fit = jg.glm(f"y ~ `{name}`", data)
    page = Page(jg.report(fit, tmp_path / "r.html", title="</title><u>"))
    again = jg.report(fit, tmp_path / "again.html", title="</title><u>")
    assert again.read_bytes() == (tmp_path / "r.html").read_bytes()
    assert not page.tags & {"b", "i", "u", "script"} and "</title><u>" in page.text
    assert {name, "<i>", "日本", label} <= set(page.plots[f"Residuals against {name}"])
    assert [label, "42.5", "日本"] in [row[:3] for row in page.rows]


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_parts_that_do_not_apply_say_why(tmp_path):
    exact = jg.glm("y ~ x", {"x": [1.0, 2, 3], "y": [2.0, 4, 6]})
    assert "fits the rows exactly" in Page(jg.report(exact, tmp_path / "a.html")).text
    separated = jg.glm("y ~ g", {"g": list("aabb"), "y": [0, 0, 3, 5]}, "poisson")
    text = Page(jg.report(separated, tmp_path / "b.html")).text
    assert "nothing is simulated" in text and "no estimate for a row to influence" in text


def test_many_full_refits_are_left_to_the_callers_choice(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.reporting.sections._MOST_FULL_REFITS", 20)
    monkeypatch.setattr("jaxglm.reporting.page.plots", lambda panels: "")
    fit = jg.robust_lm("cycles ~ length + amplitude + load", jg.datasets.load("wool"))
    auto, exact, none = (
        Page(jg.report(fit, tmp_path / "r.html", influence=choice)).text
        for choice in ("auto", "exact", None)
    )
    assert "a full refit for each of its 27 rows" in auto and "Flagged rows" not in auto
    assert "Flagged rows" in exact and "Influential rows" not in none


def test_bad_arguments_write_nothing(counts, tmp_path):
    for arguments, options, message in [
        ((counts, tmp_path), {}, "is a folder"),
        ((counts, tmp_path / "no" / "r.html"), {}, "does not exist"),
        ((counts, None), {}, "must name a file"),
        ((counts.coef, tmp_path / "r.html"), {}, "Expected a fit"),
        ((counts, tmp_path / "r.html"), {"influence": "fast"}, "influence must be one of"),
        ((counts, tmp_path / "r.html"), {"order": "when"}, "when"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.report(*arguments, **options)
    assert not list(tmp_path.iterdir())

import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import vecjoin

HOSTILE = "</script><img src=x onerror='window.hit=1'><!-- {/*data*/} & \u2028"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if not chromium:
        pytest.skip("it needs chromium")
    with sync_playwright() as playwright:
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags, chromium_sandbox=not is_root)


@pytest.fixture
def show(browser, tmp_path):
    page, faults = browser.new_page(viewport={"width": 360, "height": 740}, offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", faults.append)
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request))

    def show(report):
        report.save(tmp_path / "report.html")
        assert (tmp_path / "report.html").stat().st_size < 5_000_000
        page.goto((tmp_path / "report.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        return page

    yield show
    page.close()
    assert not faults


def slide(page, threshold):
    page.locator("input[type=range]").fill(str(threshold))


def test_the_slider_gives_true_shares_pairs_and_a_statement(show, root, tickets, embeddings):
    page = show(vecjoin.report(root / "sql-examples/data/tickets.parquet", "cosine", show="text"))
    unit = embeddings.astype("f8") / np.linalg.norm(embeddings.astype("f8"), axis=1, keepdims=True)
    nearest = (1 - unit @ unit.T + 9 * np.eye(len(unit))).min(axis=1)
    for threshold in (0.1, 0.3):
        slide(page, threshold)
        assert page.inner_text("#estimate").endswith(f": {(nearest <= threshold).sum()}")
        for side, distance in [
            ("inside", nearest[nearest <= threshold].max()),
            ("outside", nearest[nearest > threshold].min()),
        ]:
            assert float(page.inner_text(f"#{side} small").split()[1]) == pytest.approx(distance, rel=1e-3)
            assert page.inner_text(f"#{side} dd") in tickets["text"].to_pylist()
        kept = vecjoin.Session().sql(page.inner_text("#statement")).to_arrow()
        assert len(kept) == vecjoin.dedup(tickets, threshold, metric="cosine").to_pandas().keep.sum()
    assert page.inner_text("#lonely dd") == tickets["text"][nearest.argmax()].as_py()


def test_a_large_source_is_sampled_and_its_text_stays_text(show):
    random = np.random.default_rng(0)
    rows = random.normal(size=(6000, 16))
    rows[:1200], rows[1200:1300], rows[-7:] = rows[2000:3200] + 0.01, 50, np.nan
    texts = [f"{HOSTILE} row {at} " + "<" * 5000 for at in range(len(rows))]
    page = show(vecjoin.report(pa.table({HOSTILE: texts, "v": list(rows)})))
    summary = page.inner_text("#summary")
    assert "6,000 rows, of which 7 have no distance" in summary and "random sample of" in summary
    slide(page, 0.5)
    assert float(page.inner_text("#share")[:-1]) == pytest.approx(100 * 2500 / 5993, abs=5)
    assert page.inner_text("#repeated small") == "at least 50 duplicates"
    assert page.text_content("#inside dd").startswith(HOSTILE) and page.inner_text("#inside mark").isdigit()
    assert page.evaluate("window.hit") is None and page.locator("img").count() == 0


def test_pictures_come_from_paths_and_from_bytes(show, tmp_path):
    random, paths = np.random.default_rng(1), []
    for at in range(700):
        ending, mode = [("png", "RGBA"), ("png", "P"), ("png", "L"), ("jpg", "RGB"), ("webp", "RGB"), ("gif", "P")][
            at % 6
        ]
        paths.append(str(tmp_path / f"{at}.{ending}"))
        Image.fromarray(random.integers(0, 256, (90, 170, 3), np.uint8)).convert(mode).save(paths[-1])
    hashes = random.integers(0, 2**63, len(paths))
    table = pa.table({"path": paths, "bytes": [Path(path).read_bytes() for path in paths], "hash": hashes})
    for column in ("path", "bytes"):
        page = show(vecjoin.report(table, "hamming", "hash", images=column))
        assert page.evaluate("document.images.length > 12 && [...document.images].every(it => it.naturalWidth > 40)")
    with pytest.warns(UserWarning, match="2 of 2 pictures"):
        report = vecjoin.report(pa.table({"path": [str(tmp_path), None], "v": [[1.0], [1.0]]}), images="path")
    assert "no picture" in show(report).inner_text("#inside")


def test_a_notebook_shows_it_in_a_frame_even_without_a_pair(show):
    page = show(vecjoin.report(np.ones((1, 3))))
    assert "no pair" in page.inner_text("#summary") and not page.is_visible("input")
    page.goto("about:blank")
    page.set_content(vecjoin.report(np.eye(3), "negative_inner_product")._repr_html_())
    assert page.frame_locator("iframe").locator("#share").inner_text() == "100%"


def test_a_store_is_shown_under_its_own_metric(tickets, tmp_path):
    session, store = vecjoin.Session(), tmp_path / "t.vectors"
    session.register("t", tickets)
    session.sql(f"COPY t TO '{store}' OPTIONS ('vectors.metric' 'cosine')")
    assert vecjoin.report(store)._repr_html_() == vecjoin.report(store, "cosine")._repr_html_()


def test_wrong_arguments_are_named(tickets):
    for arguments, message in [
        ({"show": ["txet"]}, 'no column "txet"'),
        ({"images": "id"}, "paths or bytes"),
        ({"metric": "x"}, "metric must"),
    ]:
        with pytest.raises(ValueError, match=message):
            vecjoin.report(tickets, **arguments)
    with pytest.raises(FileNotFoundError):
        vecjoin.report("missing.parquet")

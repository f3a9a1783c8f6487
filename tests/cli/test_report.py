"""The page in a real browser, which is driven through Chrome's DevTools protocol on a pipe."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import asktell

from ..support import chromium_command
from .test_showing import NAME, SPACE, TEXTS

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")


class Tab:
    def __init__(self, writer, reader):
        self._writer, self._reader, self._ids, self._session = writer, reader, itertools.count(), {}
        self.events = []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Log", "Runtime", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._writer.write(json.dumps(message).encode() + b"\0")
        while True:
            answer = json.loads(b"".join(itertools.takewhile(b"\0".__ne__, self._bytes())))
            if answer.get("id") == message["id"]:
                return answer.get("result")
            self.events.append(answer)

    def _bytes(self):
        while byte := self._reader.read(1):
            yield byte
        raise EOFError

    def get(self, expression):
        answer = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer and answer["result"].get("value")

    def wait_for(self, expression):
        deadline = time.monotonic() + 100
        while not (value := self.get(expression)):
            assert time.monotonic() < deadline, (expression, self.events[-3:])
            time.sleep(0.05)
        return value

    def open(self, path):
        self.send("Page.navigate", url=Path(path).absolute().as_uri())
        self.wait_for("document.readyState == 'complete' && !!document.querySelector('.main-svg')")

    def point_at(self, selector):
        element = f"document.querySelector({selector!r})"
        self.get(f"{element}.scrollIntoView({{block: 'center'}})")
        box = self.get(f"{element}.getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        self.send("Input.dispatchMouseEvent", type="mouseMoved", **place)


@pytest.fixture
def tab(tmp_path):
    (their_in, our_out), (our_in, their_out) = os.pipe(), os.pipe()
    flags = chromium_command(tmp_path, "--remote-debugging-pipe", "--window-size=1300,3000")
    # It reads on descriptor 3 and writes on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *flags]
    with contextlib.ExitStack() as stack:
        browser = subprocess.Popen(command, stdin=their_in, stdout=their_out)
        stack.callback(browser.wait), stack.callback(browser.terminate)
        os.close(their_in), os.close(their_out)
        tab = Tab(
            stack.enter_context(open(our_out, "wb", 0)), stack.enter_context(open(our_in, "rb"))
        )
        yield tab
    kinds = [event["method"] for event in tab.events]
    assert not {"Runtime.exceptionThrown", "Log.entryAdded"} & set(kinds), tab.events
    requests = [each["params"] for each in tab.events if each["method"].endswith("WillBeSent")]
    assert all(each["request"]["url"].startswith(("file:", "data:")) for each in requests)


def training(params):
    for step in range(1, 9):
        yield 100 * (params["x"] + 1) + 1 / step


@pytest.fixture
def search(cli):
    optimizer = asktell.optimize(training, asktell.RandomSearch(SPACE, max_steps=8, seed=0), 40)
    optimizer.report(optimizer.ask(), 77.0)
    optimizer.save("run.json")
    return optimizer


def test_pointing_at_a_trial_shows_it_everywhere(cli, search, tab):
    cli("report"), tab.open("report.html")
    captions = tab.get("[...document.querySelectorAll('figcaption')].map(c => c.textContent)")
    for words in ("best so far", "during training", "matters", "Model score", "at once", NAME):
        assert any(words in caption for caption in captions)
    tab.point_at("figure .trace:last-child .point")  # the best trial's
    tip = tab.wait_for("document.getElementById('tip').textContent")
    assert (
        tip.startswith(f"Trial {search.best.id}:") and f"x = {search.best.params['x']:.6g}" in tip
    )
    assert tab.get("document.querySelector('.marked').id") == f"trial-{search.best.id}"
    marked = (
        "[...document.querySelectorAll('figure')].filter(f => f.querySelector('.shapelayer path'))"
    )
    assert tab.get(f"{marked}.length") >= len(captions) - 2  # not the bars, nor an inactive `n`
    tab.point_at("#trial-40")  # which is running, and so has only a curve
    assert tab.wait_for(f"{marked}.length == 1 && {marked}[0].textContent").startswith(
        "The score dur"
    )


def test_text_stays_text_and_the_table_sorts(cli, search, tab):
    cli("report"), tab.open("report.html")
    ticks = tab.get("[...document.querySelectorAll('.ytick')].map(t => t.textContent)")
    assert TEXTS[0] in ticks and any(tick.startswith('"><img s') for tick in ticks)
    assert tab.get("document.querySelectorAll('img, a').length") == 0
    orders = []
    for _ in range(2):
        tab.get("document.querySelectorAll('th button')[2].click()")
        ids = tab.get(
            "[...document.querySelectorAll('tbody tr')].map(r => +r.cells[0].textContent)"
        )
        orders.append([search.trials[each].score for each in ids])
    scores = sorted(trial.score for trial in search.trials[:40])
    assert orders == [[*scores, None], [*scores[::-1], None]]


def test_an_open_page_follows_the_search(search, tab):
    command = [sys.executable, "-m", "asktell", "report", "--watch"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as watcher:
        try:
            assert "until Ctrl-C" in watcher.stderr.readline()
            tab.open("report.html")
            tab.get("window.wasOpen = true; document.querySelector('th button').click()")
            for score in (-5, -6):
                with asktell.shared("run.json") as optimizer:
                    optimizer.tell(optimizer.ask(), score)
                tab.wait_for(f"document.querySelector('h2').textContent.includes('Best: {score},')")
            assert tab.get("wasOpen && document.querySelector('tbody tr').id") == "trial-0"
            assert tab.get("document.querySelector('figure > div').data.at(-1).y") == [-6]
        finally:
            watcher.send_signal(signal.SIGINT)
        tab.wait_for(
            "!document.body.innerText.includes('follows') && !document.querySelector('iframe')"
        )
    assert watcher.returncode == 0

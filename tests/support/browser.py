"""Headless Chromium, driven through its DevTools protocol over a pipe. It opens no socket."""

import base64
import contextlib
import json
import os
import select
import signal
import subprocess
import time

_PATIENCE = 60  # seconds for any one answer


@contextlib.contextmanager
def chromium(profile):
    flags = [
        "--headless",
        "--remote-debugging-pipe",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={profile}",
    ]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *flags]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, start_new_session=True
    ) as process:
        try:
            yield Browser(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


class Browser:
    """One tab. An error in the page's script, or a request that was blocked, fails the test."""

    def __init__(self, process):
        self._process = process
        self._unread = b""
        self._count = 0
        self._session = {}
        self._events = []
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self._call(f"{domain}.enable")
        self.resize(1400, 1800)

    def resize(self, width, height, touch=False):
        self._call("Emulation.setTouchEmulationEnabled", enabled=touch)
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **size)

    def open(self, path):
        self._events.clear()
        self._call("Page.navigate", url=path.resolve().as_uri())
        while not any(event["method"] == "Page.loadEventFired" for event in self._events):
            self._receive()
        self._settle()

    @property
    def requests(self):
        sent = (e for e in self._events if e["method"] == "Network.requestWillBeSent")
        return [event["params"]["request"]["url"] for event in sent]

    def evaluate(self, script):
        answer = self._call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.evaluate(f"{_find(selector)}.innerText")

    def value(self, selector):
        return self.evaluate(f"{_find(selector)}.value")

    def table(self, selector):
        """The other cells of each row, by its first."""
        rows = self.evaluate(
            f"[...{_find(selector)}.rows].map(row => [...row.cells].map(c => c.textContent.trim()))"
        )
        return {first: others for first, *others in rows}

    def enter(self, selector, value):
        self.evaluate(
            f"{_find(selector)}.value = {json.dumps(value)};"
            "for (const kind of ['input', 'change'])"
            f"{_find(selector)}.dispatchEvent(new Event(kind))"
        )
        self._settle()

    def press(self, selector, *keys):
        self.evaluate(f"document.activeElement.blur(); {_find(selector)}.focus()")
        for key in keys:
            for kind in ("keyDown", "keyUp"):
                self._call("Input.dispatchKeyEvent", type=kind, key=key, code=key)
            self._settle()

    def type(self, selector, text):
        self.evaluate(f"{_find(selector)}.focus(); {_find(selector)}.select()")
        self._call("Input.insertText", text=text)

    def download(self, selector, path):
        """`path` has the name that the page gives to the file."""
        path.unlink(missing_ok=True)
        self._call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(path.parent))
        self.click(selector)
        deadline = time.monotonic() + _PATIENCE
        while not (path.exists() and path.stat().st_size):
            assert time.monotonic() < deadline, "nothing was downloaded"
            time.sleep(0.02)
        return path

    def swipe(self, selector, start, end):
        """With a finger. The places are fractions of the element."""
        (x, y), (to_x, to_y) = self._pixel(selector, start), self._pixel(selector, end)
        for step in range(6):
            point = {"x": x + (to_x - x) * step / 5, "y": y + (to_y - y) * step / 5}
            kind = "touchMove" if step else "touchStart"
            self._call("Input.dispatchTouchEvent", type=kind, touchPoints=[point])
        time.sleep(0.15)  # a finger that leaves the glass at speed would fling the page on
        self._call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")

    def pdf(self, path):
        path.write_bytes(base64.b64decode(self._call("Page.printToPDF")["data"]))

    def point(self, selector, place):
        """`place` is (across, down), as fractions of the element."""
        self._mouse("mouseMoved", selector, place)

    def click(self, selector, place=(0.5, 0.5)):
        self.drag(selector, place, place)

    def drag(self, selector, start, end):
        self._mouse("mousePressed", selector, start, button="left", clickCount=1)
        self._mouse("mouseMoved", selector, end, button="left")
        self._mouse("mouseReleased", selector, end, button="left", clickCount=1)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self._call("Page.captureScreenshot")["data"]))

    def _pixel(self, selector, place):
        box = self.evaluate(
            f"{_find(selector)}.scrollIntoView({{block: 'nearest'}});"
            f"{_find(selector)}.getBoundingClientRect().toJSON()"
        )
        return box["x"] + place[0] * box["width"], box["y"] + place[1] * box["height"]

    def _mouse(self, kind, selector, place, **more):
        x, y = self._pixel(selector, place)
        self._call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)
        self._settle()

    def _settle(self):
        self.evaluate(
            """new Promise(done => (function look() {
                document.querySelector("[aria-busy=true]") ? setTimeout(look, 2) : done();
            })())"""
        )

    def _call(self, method, **parameters):
        self._count += 1
        message = {"id": self._count, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium is silent"
            piece = self._process.stdout.read(1 << 20)
            assert piece, "Chromium has ended"
            self._unread += piece
        raw, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(raw)
        if "method" in message:
            self._events.append(message)
            assert message["method"] != "Runtime.exceptionThrown", message
            assert message["params"].get("entry", {}).get("level") != "error", message
        return message


def _find(selector):
    return f"document.querySelector({json.dumps(selector)})"

"""Drive a real JupyterLab or Voilà, on loopback, under Chromium."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import nbformat

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
]


def find_chromium():
    names = [os.environ.get("KPWIDGETS_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(command, url, folder):
    """Run a server with private Jupyter settings until `url` answers, and end it afterwards."""
    private = {
        name: str(folder / ".jupyter" / name)
        for name in (
            "JUPYTER_CONFIG_DIR",
            "JUPYTER_RUNTIME_DIR",
            "JUPYTERLAB_SETTINGS_DIR",
            "JUPYTERLAB_WORKSPACES_DIR",
        )
    }
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    with (folder / ".server.log").open("w") as log:
        server = subprocess.Popen(
            command, cwd=folder, env={**os.environ, **private, "PATH": path}, stdout=log, stderr=log
        )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        for _ in range(300):
            try:
                direct.open(url, timeout=30).close()
                break
            except urllib.error.HTTPError:  # a refusal is an answer too
                break
            except OSError:
                assert server.poll() is None, (folder / ".server.log").read_text()
                time.sleep(0.2)
        yield
    finally:
        server.terminate()
        server.wait(30)


_open_browsers = []


@contextmanager
def chromium():
    """Yield a browser. Playwright cannot be started twice, so one that is open is shared."""
    from playwright.sync_api import sync_playwright

    if _open_browsers:
        yield _open_browsers[0]
        return
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=CHROMIUM_FLAGS)
        _open_browsers.append(browser)
        try:
            yield browser
        finally:
            _open_browsers.clear()


_LAG = """{
    const {get, set} = Object.getOwnPropertyDescriptor(WebSocket.prototype, 'onmessage');
    Object.defineProperty(WebSocket.prototype, 'onmessage', {get, set(handler) {
        set.call(this, handler && (event => setTimeout(() => handler.call(this, event), LAG_MS)));
    }});
}"""


def new_page(browser, width, height):
    """Open a page. KPWIDGETS_LAG_MS delays the kernel's replies, to expose a missing wait."""
    page = browser.new_page(viewport={"width": width, "height": height})
    page.set_default_timeout(90_000)
    if lag_ms := int(os.environ.get("KPWIDGETS_LAG_MS", 0)):
        page.add_init_script(_LAG.replace("LAG_MS", str(lag_ms)))
    return page


@contextmanager
def jupyterlab(folder):
    """Yield a function that opens a notebook of the given cells and runs it."""
    port, token = free_port(), secrets.token_hex(16)
    root = f"http://127.0.0.1:{port}"
    command = [
        *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
        f"--port={port}",
        f"--IdentityProvider.token={token}",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    settings = folder / ".jupyter/JUPYTERLAB_SETTINGS_DIR/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True, exist_ok=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')

    with serving(command, f"{root}/api?token={token}", folder), chromium() as browser:

        @contextmanager
        def open_notebook(*cells, theme="Light", height=1700):
            name = secrets.token_hex(4)
            notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
            notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
            nbformat.write(notebook, folder / f"{name}.ipynb")
            (settings / "themes.jupyterlab-settings").write_text(
                json.dumps({"theme": f"JupyterLab {theme}"})
            )
            page = new_page(browser, 1280, height)
            page.goto(f"{root}/lab/workspaces/{name}/tree/{name}.ipynb?token={token}")
            opened = Notebook(page)
            try:
                opened.run_all()
                yield opened
            finally:
                page.evaluate(f"{_CONTEXT}.shutdown()")
                page.close()

        yield open_notebook


@contextmanager
def voila(folder, height=1700):
    """Yield the page of the app, served from a copy by the command of ``make app``."""
    root, port, token = Path(__file__).parents[2], free_port(), secrets.token_hex(16)
    (folder / "app").mkdir()
    shutil.copy(root / "app/workbench.ipynb", folder / "app")
    options = re.search(r"/voila (.*) \$\(ARGS\)", (root / "Makefile").read_text())[1].split()
    command = [sys.executable, "-m", "voila", *options, "--no-browser", f"--port={port}"]
    address = f"http://127.0.0.1:{port}"
    with (
        serving([*command, f"--Voila.token={token}"], f"{address}/api?token={token}", folder),
        chromium() as browser,
    ):
        page = new_page(browser, 1000, height)
        page.goto(f"{address}/?token={token}")
        try:
            yield Notebook(page)
        finally:
            page.close()


_CONTEXT = "window.jupyterapp?.shell.currentWidget?.sessionContext"


class Notebook:
    def __init__(self, page):
        self.page = page

    def run_all(self):
        self.page.wait_for_function(f"{_CONTEXT}?.session?.kernel?.status === 'idle'")
        self.page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
        errors = self.page.locator("[data-mime-type='application/vnd.jupyter.stderr']")
        assert not errors.count(), errors.all_inner_texts()
        self.page.wait_for_selector(".kp-widget .bqplot svg:visible")
        self.page.wait_for_timeout(1500)

    def value(self, expression):
        """Evaluate an expression in the kernel."""
        reply = self.page.evaluate(
            f"""async (code) => (await {_CONTEXT}.session.kernel.requestExecute(
                {{code: '', silent: true, user_expressions: {{it: code}}}}).done
            ).content.user_expressions.it""",
            f"__import__('IPython').display.Pretty(__import__('json').dumps({expression}))",
        )
        assert reply["status"] == "ok", reply
        return json.loads(reply["data"]["text/plain"])

    def wait_until(self, expression):
        for _ in range(600):
            if self.value(f"bool({expression})"):
                return
            self.page.wait_for_timeout(100)
        raise AssertionError(f"Never true: {expression}")

    def click(self, label):
        self.page.locator(".kp-widget button:visible").get_by_text(label, exact=True).first.click()

    def show_tab(self, title):
        self.page.locator(".kp-tabs .lm-TabBar-tab", has_text=title).click()

    def upload(self, paths, beside):
        """Choose files with the upload button after the box of that label, once it is on show."""
        box = f'.widget-text:has(> label:text-is("{beside}"))'
        with self.page.expect_file_chooser() as chooser:
            self.page.locator(f"{box} ~ .widget-upload:visible").first.click()
        chooser.value.set_files(paths)

    def centre(self, selector, index=0):
        element = self.page.locator(selector).nth(index)
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def drag(self, selector, right_px, down_px, index=0, steps=8):
        x, y = self.centre(selector, index)
        self.page.mouse.move(x, y)
        self.page.mouse.down()
        self.page.mouse.move(x + right_px, y + down_px, steps=steps)
        self.page.mouse.up()

    def scrolls_sideways(self):
        return self.page.evaluate(
            """[...document.querySelectorAll('.jp-OutputArea-output, .kp-widget')]
                .some(element => element.scrollWidth > element.clientWidth + 1)"""
        )

    def screenshot(self, path, index=0):
        self.page.mouse.move(0, 0)
        self.page.wait_for_timeout(800)
        self.page.locator(".kp-widget").nth(index).screenshot(path=path)

"""How soon each slider and drag repaints in real JupyterLab, on the example data.

A move is timed in the browser, from its input event to the frame that follows the last change it
causes on the page. A fast drag has settled by that measure from its last move. With no backlog
that takes two updates at most, the one under way and the last, so it is allowed twice the budget.
"""

import statistics
import sys
import tempfile
from pathlib import Path

BUDGET_MS = 200
N_MOVES = 5
N_FAST_MOVES = 40

# For each widget, what can be dragged apart from its sliders: a name, a selector and an index.
DRAGS = {
    "MaskDesigner": [("a hole", ".kp-pupil .dot", 2)],
    "CalibratorSelector": [],
    "CompanionFitter": [("a source", ".kp-map .dot", -1)],
    "ContrastExplorer": [
        ("the companion on the curve", ".kp-curve .dot", 0),
        ("the companion on the map", ".kp-drag .dot", -1),
    ],
    "ImageExplorer": [],
}

# One kernel shows the widgets in turn, since starting five would take longer than the measuring.
_STAGE = """import ipywidgets
import kpwidgets as kp
stage = ipywidgets.VBox().add_class("kp-stage")
def show(kind):
    stage.children = [getattr(kp, kind)()]
    return stage"""
_PROBE = """() => {
    const probe = window.probe = {input: 0, answered: 0, changed: 0, painted: 0, sent: 0};
    const open = new Set(), now = () => performance.now();
    const kernel = window.jupyterapp.shell.currentWidget.sessionContext.session.kernel;
    kernel.anyMessage.connect((_, {msg, direction}) => {
        if (direction === 'send' && msg.header.msg_type === 'comm_msg') {
            open.add(msg.header.msg_id);
            probe.sent += 1;
        } else if (msg.content.execution_state === 'idle') {
            if (open.delete(msg.parent_header.msg_id)) probe.answered = now();
        }
    });
    window.addEventListener('pointermove', event => { probe.input = event.timeStamp; }, true);
    const afterPaint = () => new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    let painting = Promise.resolve();
    const observer = new MutationObserver(() => {
        probe.changed = now();
        painting = afterPaint().then(() => { probe.painted = now(); });
    });
    const everything = {subtree: true, childList: true, attributes: true, characterData: true};
    observer.observe(document.querySelector('.kp-stage'), everything);
    probe.settle = async () => {
        do {
            await new Promise(done => setTimeout(done, 10));
            await painting;
        } while (open.size || now() - Math.max(probe.input, probe.answered, probe.changed) < 100);
        const sent = probe.sent;
        probe.sent = 0;
        return {ms: Math.max(probe.painted, probe.answered, probe.input) - probe.input, sent};
    };
}"""
_LABEL = "handle => handle.closest('.widget-slider').querySelector('.widget-label').textContent"


def _slider_path(handle):
    """Return a slider's far end, for a sweep over about half of its track, in pixels."""
    track = handle.locator("xpath=ancestor::*[contains(@class, 'noUi-base')]").bounding_box()
    box, is_upright = handle.bounding_box(), track["height"] > track["width"]
    start, size = ("y", "height") if is_upright else ("x", "width")
    place = (box[start] + box[size] / 2 - track[start]) / track[size]
    reach = track[size] * (1 if is_upright else 0.4) * (1 if place < 0.5 else -1)
    return (0, reach) if is_upright else (reach, 0)


def measure(page, handle, reach_px):
    """Return the median time of a move in ms, that for a fast drag to settle, and its messages."""
    box = handle.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.evaluate("probe.settle()")
    moves = []
    for step in range(1, N_MOVES + 1):
        page.mouse.move(x + reach_px[0] * step / N_MOVES, y + reach_px[1] * step / N_MOVES)
        moves.append(page.evaluate("probe.settle()"))
    page.mouse.move(x, y, steps=N_FAST_MOVES)
    fast = page.evaluate("probe.settle()")
    page.mouse.up()
    page.evaluate("probe.settle()")
    times_ms = [move["ms"] for move in moves if move["sent"]]
    if not times_ms or not fast["sent"]:
        raise RuntimeError("A drag never reached the kernel.")
    return statistics.median(times_ms), fast["ms"], fast["sent"]


def _controls(widget, kind):
    """Yield the name, the handle and the sweep of everything in a widget that can be dragged."""
    for name, selector, index in DRAGS[kind]:
        handle = widget.locator(selector).nth(index)
        handle.scroll_into_view_if_needed()
        yield name, handle, (40, 25)
    for handle in widget.locator(".noUi-handle:visible").all():
        handle.scroll_into_view_if_needed()
        yield handle.evaluate(_LABEL).strip() or "frame", handle, _slider_path(handle)


def run(kinds=tuple(DRAGS)):
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
    from jupyterlab_driver import find_chromium, jupyterlab

    if not find_chromium():
        print("Skipped: install Chromium, or name one in KPWIDGETS_CHROMIUM.")
        return
    print(f"| Control | Median move | Fast drag settles | Messages for {N_FAST_MOVES} moves | |")
    print("|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as folder,
        jupyterlab(Path(folder)) as open_notebook,
        open_notebook(_STAGE, f"show({kinds[0]!r})", height=1400) as lab,
    ):
        lab.page.evaluate(_PROBE)
        for kind in kinds:
            if kind != kinds[0]:
                lab.value(f"bool(show({kind!r}))")
                lab.page.locator(".kp-title", has_text=kind).wait_for()
                lab.page.wait_for_selector(".kp-widget .bqplot svg:visible")
                lab.page.wait_for_timeout(1000)
            lab.wait_until("not getattr(stage.children[0], 'pending', False)")
            lab.page.evaluate("probe.settle()")
            for name, handle, reach_px in _controls(lab.page.locator(".kp-widget"), kind):
                move_ms, settle_ms, n_sent = measure(lab.page, handle, reach_px)
                is_met = move_ms <= BUDGET_MS and settle_ms <= 2 * BUDGET_MS
                cells = f"{move_ms:.0f} ms | {settle_ms:.0f} ms | {n_sent}"
                print(f"| {kind}: {name} | {cells} | {'met' if is_met else 'MISSED'} |", flush=True)
            lab.wait_until("not getattr(stage.children[0], 'pending', False)")

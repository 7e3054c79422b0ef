// The keys. The page lists them under the pictures.

const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const PAGE_KEYS = { PageUp: -1, PageDown: 1 };
const FAST_STEP = 5; // voxels, with Shift

const isForTheBrowser = (event) => !shown || event.ctrlKey || event.altKey || event.metaKey;

function followKeys(picture, normal) {
  function takeCursor() {
    const view = shown.frame.views[normal];
    if (cursor?.view !== view) cursor = { view, voxel: [...position] };
    showCursor();
  }

  picture.onfocus = () => shown && takeCursor();
  picture.onblur = () => {
    if (sketch) abandonSketch();
  };
  picture.onkeydown = (event) => {
    if (isForTheBrowser(event)) return;
    takeCursor();
    if (event.key in ARROWS) moveCursor(ARROWS[event.key], event.shiftKey ? FAST_STEP : 1);
    else if (event.key === "Enter" && sketch) finishSketch();
    else if (event.key === "Enter") sketch = { view: cursor.view, start: [...cursor.voxel] };
    else if (event.key === "Escape") abandonSketch();
    else if (event.key in PAGE_KEYS && isVolume(shown.frame)) stepPlane(normal, PAGE_KEYS[event.key]);
    else return;
    event.preventDefault();
    drawOutlines();
  };
}

function moveCursor(direction, voxels) {
  const { view } = cursor;
  const size = sizeOf(view);
  const cell = cellOf(view, cursor.voxel).map((n, i) => clamp(n + voxels * direction[i], 0, size[i] - 1));
  cursor.voxel = voxelOf(view, cell);
  showCursor();
}

// For any key that no picture has taken. Fields and sliders keep their own arrows.
function stepByKey(event) {
  if (isForTheBrowser(event) || event.defaultPrevented || event.shiftKey) return;
  const usesArrows = event.target.matches("select, input:not([type=checkbox])");
  const by =
    (!usesArrows && ARROWS[event.key]?.[1]) || (event.target.closest("#frames") && PAGE_KEYS[event.key]);
  if (!by || (REPORT.frames.length === 1 && !isVolume(shown.frame))) return;
  event.preventDefault();
  stepFrame(by);
}

// A mouse, a pen or a finger on a picture. A click reads a voxel, and a drag draws a region.

const LEAST_DRAG = 4; // pixels; a hand moves less than this during a click

function followPointer(picture, normal) {
  let press = null; // { x, y, voxel, mayDraw }

  function pointAt(event) {
    const view = shown.frame.views[normal];
    const [height, width] = sizeOf(view);
    const { x, y } = cellAt(event, picture, width, height);
    cursor = { view, voxel: voxelOf(view, [y, x]) };
    showCursor();
  }

  picture.onpointerdown = (event) => {
    if (!shown || event.button !== 0) return;
    abandonSketch();
    pointAt(event);
    picture.setPointerCapture(event.pointerId);
    // A finger scrolls the page, unless the reader has asked to draw with it.
    const mayDraw = event.pointerType !== "touch" || byId("finger").checked;
    press = { x: event.clientX, y: event.clientY, voxel: [...cursor.voxel], mayDraw };
  };
  picture.onpointermove = (event) => {
    if (!shown || (sketch && !press)) return; // the keyboard is drawing
    pointAt(event);
    if (!press?.mayDraw) return;
    if (Math.hypot(event.clientX - press.x, event.clientY - press.y) >= LEAST_DRAG) {
      sketch ??= { view: cursor.view, start: press.voxel };
    }
    drawOutlines();
  };
  picture.onpointerup = () => {
    if (!press) return;
    press = null;
    if (!sketch) return moveTo([...cursor.voxel]);
    byId("finger").checked = false;
    finishSketch();
  };
  picture.onpointercancel = () => {
    press = null;
    abandonSketch();
  };
}

// The pictures, their outlines and the cursor's values. orientation.py lays out each `view`.

const EDGES = ["top", "right", "bottom", "left"];
const NO_VALUE = [0, 0, 0];
const LEFT_OUT = [64, 72, 96];
const TALLEST = 1.25; // a picture's height over its panel's width; a taller one is made smaller
const panels = []; // one for each series

// ---- Between voxels and the cells of a picture. A flip undoes itself, so `flip` serves both ways.

const sizeOf = (view) => [shown.frame.shape[view.down], shown.frame.shape[view.across]];

function flip(view, [row, column]) {
  const [height, width] = sizeOf(view);
  return [view.flipped[0] ? height - 1 - row : row, view.flipped[1] ? width - 1 - column : column];
}

const cellOf = (view, voxel) => flip(view, [voxel[view.down], voxel[view.across]]);

function voxelOf(view, cell) {
  const voxel = [...position];
  [voxel[view.down], voxel[view.across]] = flip(view, cell);
  return voxel;
}

// Lays an element over the box that has these two voxels in opposite corners.
function cover(overlay, view, first, last) {
  const [a, b, size] = [cellOf(view, first), cellOf(view, last), sizeOf(view)];
  const start = (n) => `${(100 * Math.min(a[n], b[n])) / size[n]}%`;
  const length = (n) => `${(100 * (Math.abs(a[n] - b[n]) + 1)) / size[n]}%`;
  Object.assign(overlay.style, { top: start(0), left: start(1), height: length(0), width: length(1) });
}

// ---- Making and drawing

function makePlane(series, normal) {
  const canvas = element("canvas");
  const outlines = element("div");
  const mark = element("div", { className: "mark", hidden: true });
  const id = `picture-${series.name}${normal ? `-${AXES[normal]}` : ""}`;
  const picture = element("div", { className: "picture", id, tabIndex: 0, role: "application" });
  picture.setAttribute("aria-describedby", "keys");
  picture.append(canvas, outlines, mark);
  const letters = EDGES.map((className) => element("span", { className }));
  const name = element("small", { className: "plane-name" });
  const box = element("div", {}, name, element("div", { className: "plane" }, ...letters, picture));
  followPointer(picture, normal);
  followKeys(picture, normal);
  return { box, name, letters, picture, canvas, outlines, mark };
}

function makePanels() {
  const count = REPORT.frames.some(isVolume) ? 3 : 1;
  for (const series of REPORT.series) {
    const planes = range(0, count - 1).map((normal) => makePlane(series, normal));
    const value = element("output", { id: `value-${series.name}`, ariaLive: "off" });
    const scale = makeWindow(series);
    const caption = element("figcaption", {}, titleOf(series), value);
    byId("panels").append(element("figure", {}, caption, ...planes.map(({ box }) => box), ...scale.parts));
    panels.push({ series, planes, value, scale });
  }
}

function drawPictures() {
  if (!shown) return;
  const { frame } = shown;
  for (const { series, planes, scale } of panels) {
    const ends = scale.update();
    planes.forEach((plane, normal) => {
      plane.box.hidden = normal >= frame.views.length;
      if (!plane.box.hidden) drawPlane(plane, frame.views[normal], series, ends);
    });
  }
  drawOutlines();
}

function drawPlane({ name, letters, picture, canvas }, view, series, [low, high]) {
  const place = isVolume(shown.frame) ? `, ${AXES[view.normal]} = ${position[view.normal]}` : "";
  name.textContent = view.name + place;
  picture.ariaLabel = `${titleOf(series)}: ${name.textContent}`;
  picture.style.aspectRatio = view.aspect;
  picture.style.width = `${100 * Math.min(1, TALLEST * view.aspect)}%`;
  EDGES.forEach((edge, n) => {
    const gap = edge === "left" || edge === "right" ? " " : ""; // these stand one above the other
    letters[n].textContent = [...(view.letters[edge] ?? "")].join(gap);
  });
  const [height, width] = sizeOf(view);
  paint(canvas, width, height, (i) => {
    const value = valueAt(shown, series, voxelOf(view, [Math.floor(i / width), i % width]));
    if (value === undefined) return LEFT_OUT;
    if (value === null) return NO_VALUE;
    return colourAt(series.colours, ((isInverted(series) ? 1 / value : value) - low) / (high - low));
  });
}

function drawOutlines() {
  const regions = sketch ? [...kept.regions, sketchedRegion()] : kept.regions;
  shown.frame.views.forEach((view, normal) => {
    const cuts = regions.map((region) => cutThrough(region, shown.frame, normal, position[normal]));
    for (const { planes } of panels) {
      const outlines = regions.flatMap((region, n) => (cuts[n] ? [outline(region, view, cuts[n])] : []));
      planes[normal].outlines.replaceChildren(...outlines);
    }
  });
}

function outline(region, view, { first, last }) {
  const made = element("div", { className: "region" }, element("span", {}, region.label));
  cover(made, view, first, last);
  if (region.form === "ellipse" && region.normal === view.normal) made.style.borderRadius = "50%";
  return made;
}

// ---- The cursor

function readingOf(series) {
  if (!(series.name in shown.planes)) return "missing";
  const value = valueAt(shown, series, cursor?.voxel ?? position);
  if (value === undefined) return "not in this page";
  if (!cursor) return "";
  if (value === null) return "no value";
  return isInverted(series) ? `${format(1 / value)} (g = ${format(value)})` : format(value, 5);
}

function showCursor() {
  for (const { series, planes, value } of panels) {
    value.value = readingOf(series);
    planes.forEach(({ mark }, normal) => {
      mark.hidden = cursor?.view.normal !== normal;
      if (!mark.hidden) cover(mark, cursor.view, cursor.voxel, cursor.voxel);
    });
  }
  if (!cursor) {
    byId("cursor").textContent = "Point at a picture, or tap it, to read the values.";
    return;
  }
  const [z, y, x] = cursor.voxel;
  const place = `x = ${x}, y = ${y}${isVolume(shown.frame) ? `, z = ${z}` : ""}`;
  const readings = panels.map(({ series, value }) => `${titleOf(series)} ${value.value}`);
  byId("cursor").textContent = `At ${place}: ${readings.join("; ")}.`;
}

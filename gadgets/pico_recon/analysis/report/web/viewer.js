// Stepping through frames, the values under the cursor, windows and a drawn region.

const COUNTER_ORDER = ["slice", "contrast", "phase", "set", "repetition"];
const COUNTER_TITLES = { contrast: "Echo (contrast)", occurrence: "Run or size" };
const BLACK = [0, 0, 0];

// `wanted` is ahead of `shown` while planes are being read. Every number comes from `shown`.
const wanted = { index: 0, z: null };
let shown = null; // { frame, z, planes }
let cursor = null; // { x, y }
let dragStart = null;
let region = null; // { left, right, top, bottom }
let windows = {}; // those that the reader has set, by series

const capital = (text) => text[0].toUpperCase() + text.slice(1);
const isInverted = (series) => REPORT.inverse_g && series.name === "g";
const partitionsOf = (frame) => Object.keys(frame.partitions).map(Number);

// ---- Stepping

function makeStepper(name, title, onStep) {
  const slider = element("input", { type: "range", id: `step-${name}`, min: 0 });
  const output = element("output");
  const label = element("label", {}, title, slider, output);
  byId("steppers").append(label);
  return {
    update(values, value) {
      label.style.display = values.length > 1 ? "" : "none";
      slider.max = values.length - 1;
      slider.value = values.indexOf(value);
      output.value = value ?? "";
      slider.oninput = () => onStep(values[slider.valueAsNumber]);
    },
  };
}

const counterNames = [
  ...new Set([...COUNTER_ORDER, ...REPORT.frames.flatMap((frame) => Object.keys(frame.counters))]),
];
// The sliders pass over frames whose pictures were left out to limit the page's size.
const pictured = REPORT.frames.filter((frame) => partitionsOf(frame).length > 0);
const counterOf = (frame, name) => frame.counters[name] ?? 0;
const partitionStepper = makeStepper("partition", "Partition", (z) => show(wanted.index, z));
const steppers = counterNames.map((name) => ({
  name,
  ...makeStepper(name, COUNTER_TITLES[name] ?? capital(name), (value) => step(name, value)),
}));

// A scan need not have every combination of counters, so this takes the frame that shares most.
function step(name, value) {
  const from = REPORT.frames[wanted.index];
  const likeness = REPORT.frames.map((frame) =>
    counterOf(frame, name) === value
      ? counterNames.filter((other) => counterOf(frame, other) === counterOf(from, other)).length
      : -1,
  );
  show(likeness.indexOf(likeness.reduce((a, b) => Math.max(a, b))));
}

async function show(index, partition = wanted.z) {
  const frame = REPORT.frames[index];
  const held = partitionsOf(frame);
  const centre = Math.floor(frame.shape[0] / 2);
  const z = held.includes(partition) || !held.length ? partition : centre;
  Object.assign(wanted, { index, z });
  partitionStepper.update(held, z);
  for (const { name, update } of steppers) {
    const values = new Set([frame, ...pictured].map((other) => counterOf(other, name)));
    update([...values].sort((a, b) => a - b), counterOf(frame, name));
  }
  byId("frames").ariaBusy = "true";

  const keys = Object.entries(frame.partitions[z] ?? {});
  const read = await Promise.all(keys.map(async ([name, key]) => [name, await readPlane(key)]));
  if (wanted.index !== index || wanted.z !== z) return;
  if (String(shown?.frame.shape) !== String(frame.shape)) cursor = region = dragStart = null;
  shown = { frame, z, planes: Object.fromEntries(read) };
  drawPanels();
  showFrameFigures();
  showCursor();
  showRegion();
  drawTrend(index, show);
  byId("frames").ariaBusy = "false";
}

// ---- Pictures

function makePanel(series) {
  const canvas = element("canvas");
  const outline = element("div", { className: "region", hidden: true });
  const picture = element("div", { className: "picture", id: `picture-${series.name}` }, canvas, outline);
  const value = element("output", { id: `value-${series.name}` });
  const title = isInverted(series) ? "1/g" : series.title;
  const ends = ["low", "high"].map((end) =>
    element("input", {
      type: "number",
      step: "any",
      id: `${end}-${series.name}`,
      ariaLabel: `${title}: the ${end} end of the window`,
    }),
  );
  const bar = element("div");
  const stops = series.colours.filter((_, i) => i % 15 === 0).map((colour) => `rgb(${colour})`);
  bar.style.background = `linear-gradient(to right, ${stops})`;
  const caption = element("figcaption", {}, title, value);
  const scale = element("div", { className: "window" }, ends[0], bar, ends[1]);
  byId("panels").append(element("figure", {}, caption, picture, scale));

  for (const end of ends) {
    end.onchange = () => {
      const [low, high] = ends.map((input) => input.valueAsNumber);
      if (low < high) windows[series.name] = [low, high];
      drawPanels();
    };
  }
  followPointer(picture);
  return { series, canvas, outline, picture, value, ends };
}

function drawPanels() {
  const { frame, planes } = shown;
  const [, height, width] = frame.shape;
  for (const { series, canvas, picture, ends } of panels) {
    const own = byId("own-scale").checked ? frame.scales[series.name] : null;
    // The window is rounded, so that the numbers beside the bar are those that are used.
    const rounded = (own ?? series.scale).map((end) => Number(end.toPrecision(3)));
    const [low, high] = windows[series.name] ?? rounded;
    [ends[0].value, ends[1].value] = [low, high];
    picture.style.aspectRatio = frame.aspect;
    const plane = planes[series.name];
    paint(canvas, width, height, (i) => {
      if (!plane?.[i]) return BLACK; // maps are 0 outside the coil maps
      const value = isInverted(series) ? 1 / plane[i] : plane[i];
      return colourAt(series.colours, (value - low) / (high - low));
    });
  }
}

// ---- The cursor and the drawn region

function followPointer(picture) {
  const voxelAt = (event) => cellAt(event, picture, shown.frame.shape[2], shown.frame.shape[1]);
  picture.onpointerdown = (event) => {
    if (!shown || event.button !== 0) return;
    event.preventDefault();
    picture.setPointerCapture(event.pointerId);
    cursor = dragStart = voxelAt(event);
    region = null;
    showCursor();
    showRegion();
  };
  picture.onpointermove = (event) => {
    if (!shown) return;
    cursor = voxelAt(event);
    showCursor();
    if (!dragStart) return;
    const [left, right] = [dragStart.x, cursor.x].sort((a, b) => a - b);
    const [top, bottom] = [dragStart.y, cursor.y].sort((a, b) => a - b);
    region = left === right && top === bottom ? null : { left, right, top, bottom };
    showRegion();
  };
  picture.onpointerup = picture.onpointercancel = () => (dragStart = null);
}

function showCursor() {
  const { frame, z, planes } = shown;
  const partition = frame.shape[0] > 1 ? `, z = ${z}` : "";
  byId("cursor").textContent = cursor
    ? `The values are at x = ${cursor.x}, y = ${cursor.y}${partition}.`
    : "Point at a picture to read the values.";
  for (const { series, value } of panels) {
    const plane = planes[series.name];
    if (!plane) {
      const absent = series.of_a_fit && frame.counters.contrast ? "with the first echo" : "missing";
      value.value = series.name in frame.scales ? "not in this page" : absent;
    } else if (!cursor) {
      value.value = "";
    } else if (series.of_a_fit && !planes.fit_error?.[cursor.y * frame.shape[2] + cursor.x]) {
      value.value = "no value";
    } else {
      const number = plane[cursor.y * frame.shape[2] + cursor.x];
      const inverted = isInverted(series) && number;
      value.value = inverted ? `${format(1 / number)} (g = ${format(number)})` : format(number, 5);
    }
  }
}

function showRegion() {
  const [, height, width] = shown.frame.shape;
  const shape = byId("shape").value;
  for (const { outline } of panels) {
    outline.hidden = !region;
    if (!region) continue;
    Object.assign(outline.style, {
      left: `${(100 * region.left) / width}%`,
      top: `${(100 * region.top) / height}%`,
      width: `${(100 * (region.right - region.left + 1)) / width}%`,
      height: `${(100 * (region.bottom - region.top + 1)) / height}%`,
      borderRadius: shape === "ellipse" ? "50%" : "0",
    });
  }
  byId("drawn-title").textContent = region
    ? `The drawn ${shape}: x from ${region.left} to ${region.right}, y from ${region.top} to ${region.bottom}`
    : "No region is drawn";
  const voxels = region ? voxelsIn(region, shape, width) : [];
  const { planes } = shown;
  // A map's 0 outside the coil maps is not a value, and would lower the mean.
  const mapped = planes.noise ? voxels.filter((i) => planes.noise[i] !== 0) : voxels;
  const rows = REPORT.series
    .filter((series) => region && planes[series.name])
    .map(({ name, title, of_a_fit }) => {
      const known = of_a_fit ? mapped.filter((i) => planes.fit_error?.[i]) : mapped;
      const values = known.map((i) => planes[name][i]);
      return [title, String(values.length), ...statistics(values).map((value) => format(value))];
    });
  fillTable("drawn", ["", "Voxels", "Mean", "SD", "Minimum", "Median", "Maximum"], rows);
}

// ---- The frame's figures

function fillTable(id, heading, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
  const lines = rows.length ? [line("th", heading), ...rows.map((row) => line("td", row))] : [];
  byId(id).replaceChildren(...lines);
}

function showFrameFigures() {
  const { frame } = shown;
  byId("frame-name").textContent = capital(frame.name) + (frame.empty ? " (empty)" : "");
  byId("frame-notes").replaceChildren(
    ...frame.warnings.map((text) => element("p", { className: "warning" }, text)),
  );
  const rows = REPORT.series
    .filter(({ name }) => frame.maps[name])
    .map(({ name, title }) => {
      const { median, p95, max } = frame.maps[name];
      const low = name === "snr" ? format(frame.snr_p5) : "";
      return [title, low, format(median), format(p95), format(max)];
    });
  fillTable("object", ["", "5th percentile", "Median", "95th percentile", "Maximum"], rows);
  const where = frame.empty ? "Noise alone" : "The object";
  const extent = frame.shape[0] > 1 ? " in all partitions" : "";
  byId("object-title").textContent = rows.length ? `${where}: ${frame.object_voxels} voxels${extent}` : "";
  const error = frame.samples
    ? `Their error is ${(100 * frame.estimated_error).toFixed(2)}% (${frame.estimator}, ${frame.samples} samples).`
    : "They have no sampling error.";
  byId("how").textContent = rows.length
    ? `The maps describe the ${frame.method} image. ${error} The noise source is "${frame.noise_source}".`
    : "";

  byId("labelled").hidden = !frame.regions.length;
  fillTable(
    "regions",
    ["Region", "Voxels", "Mean", "Noise", "SNR"],
    frame.regions.map((r) => [r.label, r.voxels, format(r.mean), format(r.noise), format(r.snr)]),
  );
  fillTable(
    "pairs",
    ["Regions", "Contrast-to-noise ratio"],
    frame.pairs.map((pair) => [pair.labels.join(" and "), format(pair.cnr)]),
  );
}

// ---- Start

const panels = REPORT.series.map(makePanel);
byId("shape").onchange = showRegion;
byId("own-scale").onchange = byId("reset").onclick = () => {
  windows = {};
  drawPanels();
};
for (const link of document.querySelectorAll("[data-frame]")) {
  link.onclick = () => show(Number(link.dataset.frame));
}
addEventListener("resize", () => drawTrend(wanted.index, show));
drawCorrelation();
show(REPORT.frames.indexOf(pictured.find((frame) => !frame.empty) ?? pictured[0]));

// Choosing the frame, and in a volume the three planes.

const COUNTER_ORDER = ["slice", "contrast", "phase", "set", "repetition"];
const COUNTER_TITLES = { contrast: "Echo (contrast)", occurrence: "Run or size" };
const counterNames = [
  ...new Set([...COUNTER_ORDER, ...REPORT.frames.flatMap((frame) => Object.keys(frame.counters))]),
];
// The sliders and the keys pass over frames whose pictures were left out to limit the page's size.
const pictured = REPORT.frames.filter((frame) => partitionsOf(frame).length > 0);

let wanted = null; // the index of a frame; it is ahead of `shown` while planes are being read
let shown = null; // { frame, planes }, from which every number comes
let position = null; // the voxel in which the planes meet
let cursor = null; // { view, voxel }

const updaters = []; // one for each slider

function addStepper(name, title, valuesNow, onStep) {
  const slider = element("input", { type: "range", id: `step-${name}`, min: 0 });
  const output = element("output");
  const label = element("label", {}, title, slider, output);
  byId("steppers").append(label);
  updaters.push(() => {
    const [values, value] = valuesNow();
    label.hidden = values.length < 2;
    slider.max = values.length - 1;
    slider.value = values.indexOf(value);
    output.value = slider.ariaValueText = value ?? "";
    slider.oninput = () => onStep(values[slider.valueAsNumber]);
  });
}

function makeSteppers() {
  for (const name of counterNames) {
    const valuesNow = () => {
      const frame = REPORT.frames[wanted];
      const values = new Set([frame, ...pictured].map((other) => counterOf(other, name)));
      return [[...values].sort((a, b) => a - b), counterOf(frame, name)];
    };
    const title = COUNTER_TITLES[name] ?? capital(name);
    addStepper(name, title, valuesNow, (value) => stepCounter(name, value));
  }
  [["partition", "Partition (z)"], ["y", "y"], ["x", "x"]].forEach(([name, title], axis) => {
    const valuesNow = () => [shown ? planesAlong(axis) : [], position?.[axis]];
    addStepper(name, title, valuesNow, (value) => moveTo(position.with(axis, value)));
  });
}

function planesAlong(axis) {
  const { frame } = shown;
  if (!isVolume(frame)) return [];
  return axis === 0 ? partitionsOf(frame) : range(0, frame.shape[axis] - 1);
}

// A scan need not have every combination of counters, so this takes the frame that shares most.
function stepCounter(name, value) {
  const from = REPORT.frames[wanted];
  const likeness = REPORT.frames.map((frame) =>
    counterOf(frame, name) === value
      ? counterNames.filter((other) => counterOf(frame, other) === counterOf(from, other)).length
      : -1,
  );
  return show(likeness.indexOf(likeness.reduce((a, b) => Math.max(a, b))));
}

// `by` is 1 or -1. A lone volume has no other frame, so it steps through its partitions.
function stepFrame(by) {
  if (REPORT.frames.length === 1) return stepPlane(0, by);
  let next = wanted + by;
  while (REPORT.frames[next] && !partitionsOf(REPORT.frames[next]).length) next += by;
  if (REPORT.frames[next]) show(next);
}

function stepPlane(axis, by) {
  const planes = planesAlong(axis);
  const next = planes[planes.indexOf(position[axis]) + by];
  if (next !== undefined) moveTo(position.with(axis, next));
}

function moveTo(voxel) {
  position = voxel;
  const held = partitionsOf(shown.frame);
  const distance = (z) => Math.abs(z - voxel[0]);
  if (held.length) position[0] = held.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  if (cursor) cursor.voxel[cursor.view.normal] = position[cursor.view.normal];
  for (const update of updaters) update();
  drawPictures();
  showCursor();
}

async function show(index) {
  const frame = REPORT.frames[index];
  wanted = index;
  for (const update of updaters) update();
  byId("frames").ariaBusy = "true";
  const read = await readFrame(frame);
  if (wanted !== index) return;

  const isAlike = String(shown?.frame.shape) === String(frame.shape);
  shown = read;
  sketch = null;
  cursor = isAlike && cursor ? { ...cursor, view: frame.views[cursor.view.normal] } : null;
  moveTo(isAlike ? position : frame.shape.map((size) => Math.floor(size / 2)));
  showFrameFigures();
  showRegionFigures();
  drawTrend(index, show);
  byId("frames").ariaBusy = "false";
}

// Reading the planes that planes.py stored. A voxel is [z, y, x] in the file's order.

const AXES = ["z", "y", "x"];
const isVolume = (frame) => frame.shape[0] > 1;
const partitionsOf = (frame) => Object.keys(frame.partitions).map(Number);
const counterOf = (frame, name) => frame.counters[name] ?? 0;
const range = (first, last) => Array.from({ length: last - first + 1 }, (_, n) => first + n);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

// A block is base64 of deflate of all the first bytes of float32 values, then the second, and so on.
async function readPlane(key) {
  const text = atob(byId(key).textContent);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const byPlace = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = byPlace.length / 4;
  const bytes = new Uint8Array(byPlace.length);
  for (let place = 0; place < 4; place++) {
    for (let i = 0; i < count; i++) bytes[4 * i + place] = byPlace[place * count + i];
  }
  return new Float32Array(bytes.buffer);
}

// A fit is stored with the first of its echoes, and is shown with all of them.
function frameWith(series, frame) {
  if (!series.of_a_fit || series.name in frame.scales) return frame;
  const isOfTheGroup = (other) =>
    String(other.shape) === String(frame.shape) &&
    Object.keys({ ...frame.counters, ...other.counters }).every(
      (name) => name === "contrast" || counterOf(other, name) === counterOf(frame, name),
    );
  return REPORT.frames.find((other) => series.name in other.scales && isOfTheGroup(other)) ?? frame;
}

// The planes of each series that a frame has, by name and z. The page may lack some of them.
async function readFrame(frame, partitions = partitionsOf(frame)) {
  const planes = {};
  for (const series of REPORT.series) {
    const owner = frameWith(series, frame);
    if (!(series.name in owner.scales)) continue;
    planes[series.name] = [];
    for (const z of partitions) {
      const key = owner.partitions[z]?.[series.name];
      if (key) planes[series.name][z] = await readPlane(key);
    }
  }
  return { frame, planes };
}

// It is undefined where the page lacks the plane, and null where a map or a fit has no value.
function valueAt({ frame, planes }, series, [z, y, x]) {
  const index = y * frame.shape[2] + x;
  const value = planes[series.name]?.[z]?.[index];
  if (value === undefined || series.name === "image") return value;
  return planes[series.of_a_fit ? "fit_error" : "noise"]?.[z]?.[index] === 0 ? null : value;
}

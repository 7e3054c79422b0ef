// Reading the planes that planes.py stored, and the statistics of a drawn region.

const byId = (id) => document.getElementById(id);

// Text always goes into the page as text, never as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function format(value, digits = 4) {
  if (typeof value !== "number") return "–";
  const size = Math.abs(value);
  if (size === 0 || (size >= 10 ** (digits - 1) && size < 1e6)) return value.toFixed(0);
  return size < 1e-4 ? value.toExponential(digits - 1) : value.toPrecision(digits);
}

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

// The indices of the voxels whose centres are in a region. Its bounds are voxels that belong to it.
function voxelsIn({ left, right, top, bottom }, shape, width) {
  const indices = [];
  for (let y = top; y <= bottom; y++) {
    for (let x = left; x <= right; x++) {
      const across = (2 * x - left - right) / (right - left + 1);
      const down = (2 * y - top - bottom) / (bottom - top + 1);
      if (shape === "rectangle" || across ** 2 + down ** 2 <= 1) indices.push(y * width + x);
    }
  }
  return indices;
}

// The mean, sample standard deviation, minimum, median and maximum.
function statistics(values) {
  const count = values.length;
  if (!count) return [null, null, null, null, null];
  const sorted = Float64Array.from(values).sort();
  const mean = sorted.reduce((sum, value) => sum + value, 0) / count;
  const squares = sorted.reduce((sum, value) => sum + (value - mean) ** 2, 0);
  const deviation = count > 1 ? Math.sqrt(squares / (count - 1)) : null;
  const median = (sorted[Math.floor((count - 1) / 2)] + sorted[Math.floor(count / 2)]) / 2;
  return [mean, deviation, sorted[0], median, sorted[count - 1]];
}

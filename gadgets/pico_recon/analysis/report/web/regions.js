// Which voxels a drawn region has. The figures, the CSV and the labels all ask `voxelsOfRegions`.
//
// A region is { label, name, shape, form, normal, first, last }. It is an ellipse or a rectangle
// across the axis `normal`, in the box from the voxel `first` to the voxel `last`. It belongs to
// every frame of that `shape`. As in the labels of `recon --regions`, z counts the slices of a 2D scan.

let sketch = null; // { view, start }: a region that is being drawn, from `start` to the cursor

const fits = (region, frame) => String(region.shape) === String(frame.shape);
const firstZOf = (frame) => (isVolume(frame) ? 0 : counterOf(frame, "slice"));

// The size of the labels for frames of this shape.
function gridOf(shape) {
  if (shape[0] > 1) return shape;
  const last = REPORT.frames.reduce((most, frame) => Math.max(most, counterOf(frame, "slice")), 0);
  return shape.with(0, last + 1);
}

function sketchedRegion() {
  const { shape } = shown.frame;
  const [first, last] = [Math.min, Math.max].map((end) =>
    sketch.start.map((index, axis) => end(index, cursor.voxel[axis])),
  );
  if (!isVolume(shown.frame)) {
    const slice = firstZOf(shown.frame);
    [first[0], last[0]] = byId("extent").value === "all" ? [0, gridOf(shape)[0] - 1] : [slice, slice];
  }
  // The lowest free number. A region never changes its label, which a download may already hold.
  let label = 1;
  while (kept.regions.some((region) => region.label === label)) label++;
  const form = byId("shape").value;
  return { label, name: `Region ${label}`, shape, form, normal: sketch.view.normal, first, last };
}

function contains({ form, normal, first, last }, voxel) {
  let radius = 0;
  for (let axis = 0; axis < 3; axis++) {
    if (voxel[axis] < first[axis] || voxel[axis] > last[axis]) return false;
    const offset = (2 * voxel[axis] - first[axis] - last[axis]) / (last[axis] - first[axis] + 1);
    if (axis !== normal) radius += offset ** 2;
  }
  return form === "rectangle" || radius <= 1;
}

// The voxels of a region, in the labels' grid, that lie in the planes `low` to `high` along `axis`.
function* voxelsIn(region, axis, low, high) {
  const first = region.first.with(axis, Math.max(low, region.first[axis]));
  const last = region.last.with(axis, Math.min(high, region.last[axis]));
  for (let z = first[0]; z <= last[0]; z++) {
    for (let y = first[1]; y <= last[1]; y++) {
      for (let x = first[2]; x <= last[2]; x++) if (contains(region, [z, y, x])) yield [z, y, x];
    }
  }
}

// The box { first, last } of a region's voxels in one plane of a frame, or null.
function cutThrough(region, frame, normal, index) {
  if (!fits(region, frame)) return null;
  const plane = index + firstZOf(frame);
  let box = null;
  for (const voxel of voxelsIn(region, normal, plane, plane)) {
    box ??= { first: [...voxel], last: [...voxel] };
    voxel.forEach((n, axis) => {
      box.first[axis] = Math.min(box.first[axis], n);
      box.last[axis] = Math.max(box.last[axis], n);
    });
  }
  return box;
}

// For each region of this shape, its voxels with z from `low` to `high`. A voxel can have only one
// label, so the later region has those that two share. `lost` counts them for the earlier one.
function voxelsOfRegions(shape, low, high) {
  const regions = kept.regions.filter((region) => fits(region, { shape }));
  return regions.map((region, n) => {
    const later = regions.slice(n + 1);
    const drawn = [...voxelsIn(region, 0, low, high)];
    const voxels = drawn.filter((voxel) => !later.some((other) => contains(other, voxel)));
    return { region, voxels, lost: drawn.length - voxels.length };
  });
}

// The same for the regions that reach into a frame, with z counted within that frame.
function regionsOf(frame) {
  const z = firstZOf(frame);
  const found = voxelsOfRegions(frame.shape, z, z + frame.shape[0] - 1);
  for (const { voxels } of found) for (const voxel of voxels) voxel[0] -= z;
  return found.filter(({ voxels, lost }) => voxels.length + lost > 0);
}

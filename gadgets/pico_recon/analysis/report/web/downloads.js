// The drawn regions as files: their figures in every frame, and labels for `recon --regions`.

const CSV_COLUMNS = [
  "frame", "label", "region", "quantity", ...STATISTICS, "other_label", "other_region", ...CONTRASTS, "note",
];
const COVARIANCE_NOTE =
  "Statistics of voxels. The noise, SNR and CNR of means need the full covariance: use recon --regions.";

function download(name, parts, type) {
  const href = URL.createObjectURL(new Blob(parts, { type }));
  element("a", { href, download: name }).click();
}

function csvCell(value) {
  if (typeof value !== "string") return Number.isFinite(value) ? Number(value.toPrecision(8)) : "";
  // The apostrophe keeps a spreadsheet from taking a name for a formula.
  const text = /^\s*[=+\-@]/.test(value) ? `'${value}` : value;
  return `"${text.replaceAll('"', '""')}"`;
}

async function csvRowsOf(frame) {
  const regions = regionsOf(frame);
  const partitions = new Set(regions.flatMap(({ voxels }) => voxels.map(([z]) => z)));
  const read = await readFrame(frame, [...partitions]);
  const measured = regions.map((found) => measure(read, found));
  const occurrence = frame.counters.occurrence ? `, run or size ${frame.counters.occurrence}` : "";
  const about = ({ label, name }) => ({ frame: frame.name + occurrence, label, region: name });
  const values = measured.flatMap(({ region, figures, notes }) => {
    const rows = REPORT.series
      .filter(({ name }) => figures[name])
      .map(({ name, title }) => ({ quantity: title, ...figures[name] }));
    const note = [...notes, COVARIANCE_NOTE].join(" ");
    return (rows.length ? rows : [{}]).map((row) => ({ ...about(region), ...row, note }));
  });
  const contrasts = contrastsOf(measured).map(({ regions: [a, b], ...figures }) => ({
    ...about(a),
    quantity: "Contrast",
    other_label: b.label,
    other_region: b.name,
    ...figures,
    note: COVARIANCE_NOTE,
  }));
  return [...values, ...contrasts];
}

async function downloadCsv() {
  const button = byId("download-csv");
  button.ariaBusy = "true";
  const lines = [`${CSV_COLUMNS}\r\n`];
  for (const frame of REPORT.frames) {
    const rows = await csvRowsOf(frame);
    for (const row of rows) lines.push(`${CSV_COLUMNS.map((column) => csvCell(row[column]))}\r\n`);
  }
  download("regions.csv", lines, "text/csv;charset=utf-8");
  button.ariaBusy = "false";
}

// The start of a file of NumPy's format 1.0, for bytes in C order. Its length is a multiple of 64.
function npyHeader(shape) {
  const text = `{'descr': '|u1', 'fortran_order': False, 'shape': (${shape.join(", ")}), }`;
  const padded = `${text.padEnd(117)}\n`;
  return [Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, padded.length, 0), padded];
}

// They are ([slice or z,] y, x), in the order of float output, however the pictures are turned.
function downloadLabels() {
  const { shape, mirrored } = shown.frame;
  const grid = gridOf(shape);
  const regions = voxelsOfRegions(shape, 0, grid[0] - 1);
  if (!regions.length) return tell("No region was drawn on frames of this size.");
  const unmirror = (index, axis) =>
    mirrored.includes(axis) ? (2 * Math.floor(grid[axis] / 2) - index) % grid[axis] : index;
  const labels = new Uint8Array(grid[0] * grid[1] * grid[2]);
  for (const { region, voxels } of regions) {
    for (const voxel of voxels) {
      const [z, y, x] = voxel.map(unmirror);
      labels[(z * grid[1] + y) * grid[2] + x] = region.label;
    }
  }
  download("labels.npy", [...npyHeader(grid[0] > 1 ? grid : grid.slice(1)), labels], "application/octet-stream");
  const others = kept.regions.length - regions.length;
  tell(others ? `The labels leave out ${others} regions that were drawn on frames of another size.` : "");
}

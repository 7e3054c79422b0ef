// The statistics of drawn regions, and the contrast between them.

const STATISTICS = ["voxels", "mean", "sd", "minimum", "median", "maximum"];
const CONTRASTS = ["difference", "contrast", "difference_over_voxel_noise"];

// `sd` is the sample standard deviation.
function statistics(values) {
  const voxels = values.length;
  if (!voxels) return { voxels };
  const sorted = Float64Array.from(values).sort();
  const mean = sorted.reduce((sum, value) => sum + value, 0) / voxels;
  const squares = sorted.reduce((sum, value) => sum + (value - mean) ** 2, 0);
  const sd = voxels > 1 ? Math.sqrt(squares / (voxels - 1)) : undefined;
  const median = (sorted[Math.floor((voxels - 1) / 2)] + sorted[Math.floor(voxels / 2)]) / 2;
  const meanSquare = mean ** 2 + squares / voxels;
  return { voxels, mean, sd, minimum: sorted[0], median, maximum: sorted[voxels - 1], meanSquare };
}

// One of `regionsOf`, in a frame from `readFrame`. The image counts every voxel, as `recon` does.
// A map or a fit counts those that have a value. Nothing is given for just a part of a region.
function measure(read, { region, voxels, lost }) {
  const figures = {};
  const notes = [];
  if (lost) notes.push(`It leaves ${lost} voxels to a later region that overlaps it.`);
  for (const series of REPORT.series.filter(({ name }) => name in read.planes)) {
    const values = voxels.map((voxel) => valueAt(read, series, voxel));
    if (values.includes(undefined)) {
      return { region, figures: {}, notes: ["No figures: this page lacks some of its planes."] };
    }
    figures[series.name] = statistics(values.filter((value) => value !== null));
  }
  const unmapped = voxels.length - (figures.noise?.voxels ?? voxels.length);
  if (unmapped) notes.push(`${unmapped} voxels lie outside the maps, and count for the image only.`);
  if (read.frame.is_rounded) notes.push("The file's values are rounded to 12 bits.");
  return { region, figures, notes };
}

function contrastsOf(measured) {
  const regions = measured.filter(({ figures }) => figures.image?.voxels);
  return regions.flatMap((a, n) =>
    regions.slice(n + 1).map((b) => {
      const difference = a.figures.image.mean - b.figures.image.mean;
      const [p, q] = [a.figures.noise, b.figures.noise];
      // It is NaN, and so left blank, unless both regions have a noise map.
      const variance = (p?.meanSquare * p?.voxels + q?.meanSquare * q?.voxels) / (p?.voxels + q?.voxels);
      return {
        regions: [a.region, b.region],
        difference,
        contrast: difference / (a.figures.image.mean + b.figures.image.mean),
        difference_over_voxel_noise: difference / Math.sqrt(variance),
      };
    }),
  );
}

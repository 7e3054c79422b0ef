// What the file says of the frame that is shown: its warnings, its figures and its labelled regions.

function showFrameFigures() {
  const { frame } = shown;
  byId("frame-name").textContent = capital(frame.name) + (frame.empty ? " (empty)" : "");
  byId("frame-notes").replaceChildren(
    ...frame.warnings.map((text) => element("p", { className: "warning" }, text)),
  );
  byId("extent").hidden = isVolume(frame) || gridOf(frame.shape)[0] === 1;
  byId("orientation").textContent = describePictures(frame);
  showObject(frame);
  byId("leakage").textContent =
    frame.leakage === null
      ? ""
      : `Multiband leakage: ${format(100 * frame.leakage, 3)}%. That is the signal of the other simultaneous ` +
        "slices in this one, over the mean signal of a slice.";
  showLabelledRegions(frame);
}

function describePictures(frame) {
  const sentences = [
    frame.views[0].letters.top
      ? "The letters are the patient's right, left, anterior, posterior, head and feet."
      : "The orientation is unknown: the file has no directions that are known to be the patient's. " +
        "The pixels are in the file's order.",
    "Coordinates count the file's voxels from 0, with x along the readout.",
  ];
  if (isVolume(frame)) sentences.push("A click on one plane moves the other two.");
  if (partitionsOf(frame).length < frame.shape[0]) sentences.push("Planes that this page lacks are slate blue.");
  if (frame.is_rounded) sentences.push("The file is in the scanner format, so its values are rounded to 12 bits.");
  return sentences.join(" ");
}

function showObject(frame) {
  const rows = REPORT.series.flatMap((series) => {
    const summary = frameWith(series, frame).maps[series.name];
    if (!summary) return [];
    const low = series.name === "snr" ? format(frame.snr_p5) : "";
    return [[series.title, low, format(summary.median), format(summary.p95), format(summary.max)]];
  });
  fillTable(byId("object"), ["", "5th percentile", "Median", "95th percentile", "Maximum"], rows);
  const where = frame.empty ? "Noise alone" : "The object";
  const extent = isVolume(frame) ? " in all partitions" : "";
  const hasMaps = "snr" in frame.maps;
  byId("object-title").textContent = hasMaps ? `${where}: ${frame.object_voxels} voxels${extent}` : "";
  const error = frame.samples
    ? `Their error is ${(100 * frame.estimated_error).toFixed(2)}% (${frame.estimator}, ${frame.samples} samples).`
    : "They have no sampling error.";
  const fit = "fit" in shown.planes ? " The fit is of all echoes, and its error bar is one standard deviation." : "";
  byId("how").textContent = hasMaps
    ? `The maps describe the ${frame.method} image. ${error} The noise source is "${frame.noise_source}".${fit}`
    : "";
}

function showLabelledRegions({ regions, pairs }) {
  byId("labelled").hidden = !regions.length;
  fillTable(
    byId("regions"),
    ["Region", "Voxels", "Mean", "Noise", "SNR"],
    regions.map((r) => [r.label, r.voxels, format(r.mean), format(r.noise), format(r.snr)]),
  );
  fillTable(
    byId("pairs"),
    ["Regions", "Contrast-to-noise ratio"],
    pairs.map((pair) => [pair.labels.join(" and "), format(pair.cnr)]),
  );
}

// The colour bar under a series' pictures, and the window that the reader may type beside it.

const isInverted = (series) => REPORT.inverse_g && series.name === "g";
const titleOf = (series) => (isInverted(series) ? "1/g" : series.title);

function makeWindow(series) {
  const inputs = ["low", "high"].map((end) =>
    element("input", {
      type: "text", // a number field discards what it cannot read, such as the comma of 1,5
      id: `${end}-${series.name}`,
      autocomplete: "off",
      ariaLabel: `${titleOf(series)}: the ${end} end of the window`,
    }),
  );
  inputs.forEach((input, end) => {
    input.oninput = () => {
      // An end that was not typed goes on following the frames.
      kept.windows[series.name] = (kept.windows[series.name] ?? [null, null]).with(end, input.value);
      keep();
      drawPictures();
    };
  });
  const bar = element("canvas");
  paint(bar, series.colours.length, 1, (i) => series.colours[i]);
  const printed = inputs.map(() => element("span", { className: "on-paper" }));
  const note = element("p", { className: "window-note warning on-screen", role: "alert" });
  const scale = element("div", { className: "window" }, inputs[0], printed[0], bar, printed[1], inputs[1]);
  return { parts: [scale, note], update: () => updateWindow(series, inputs, printed, note) };
}

// Returns the ends that are in use. What was typed stays in its field until the windows are reset.
function updateWindow(series, inputs, printed, note) {
  const own = byId("own-scale").checked ? frameWith(series, shown.frame).scales[series.name] : null;
  // It is rounded, so that the numbers beside the bar are those that are used.
  const automatic = (own ?? series.scale).map((end) => Number(end.toPrecision(3)));
  const texts = automatic.map((value, end) => kept.windows[series.name]?.[end] ?? String(value));
  const typed = texts.map((text) => (text.trim() ? Number(text) : NaN));
  const areNumbers = typed.every(Number.isFinite);
  const isUsable = areNumbers && typed[0] < typed[1];
  const used = isUsable ? typed : automatic;
  inputs.forEach((input, end) => {
    if (input.value !== texts[end]) input.value = texts[end];
    input.ariaInvalid = String(!isUsable);
    printed[end].textContent = used[end];
  });
  const fault = areNumbers ? "the left end must be below the right" : "each end must be a number, such as 1.5";
  note.textContent = isUsable ? "" : `Not applied: ${fault}. The colours run from ${used[0]} to ${used[1]}.`;
  return used;
}

function resetWindows() {
  kept.windows = {};
  keep();
  drawPictures();
}

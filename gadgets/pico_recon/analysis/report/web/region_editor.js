// The list of drawn regions: adding, naming, extending and deleting them, and their figures.

const entries = new Map(); // the parts of the list that change with the frame, by region
let measured = []; // the regions of the frame that is shown, from `measure`

const captionOf = (region) => `${region.label}: ${region.name}`;
const tell = (text) => (byId("region-message").textContent = text);

function finishSketch() {
  const region = sketchedRegion();
  sketch = null;
  const hasRoom = kept.regions.length < REPORT.most_regions;
  if (hasRoom) kept.regions.push(region);
  keep();
  listRegions();
  tell(hasRoom ? `${region.name} was added.` : `There can be at most ${REPORT.most_regions} regions.`);
}

function abandonSketch() {
  sketch = null;
  drawOutlines();
}

function listRegions() {
  entries.clear();
  byId("region-list").replaceChildren(...kept.regions.map(makeEntry));
  byId("download-csv").disabled = byId("download-labels").disabled = !kept.regions.length;
  tell(kept.regions.length ? "" : "Drag on a picture to draw a region.");
  showRegionFigures();
}

function makeEntry(region) {
  const name = element("input", { type: "text", className: "name", value: region.name });
  name.oninput = () => {
    region.name = name.value;
    keep();
    fillRegionTables();
  };
  const go = element("button", { className: "go", onclick: () => goTo(region) }, "Show");
  const remove = element("button", { className: "delete", onclick: () => deleteRegion(region) }, "Delete");
  const label = element("label", {}, `Label ${region.label}`, name);
  const controls = element("div", { className: "controls" }, label, ...makeExtent(region), go, remove);
  const caption = element("h3", { className: "on-paper" });
  const place = element("p", { className: "hint" });
  const table = element("table");
  entries.set(region, { caption, place, table });
  return element("div", { className: "drawn", id: `region-${region.label}` }, controls, caption, place, table);
}

// The fields for the first and the last plane that a region covers.
function makeExtent(region) {
  const { normal, first, last } = region;
  const max = gridOf(region.shape)[normal] - 1;
  if (!max) return [];
  const fields = [["first", first], ["last", last]].map(([className, corner]) =>
    element("input", { type: "number", className, min: 0, max, required: true, value: corner[normal] }),
  );
  const apply = () => {
    const [low, high] = fields.map((field) => field.valueAsNumber);
    fields[1].setCustomValidity(low > high ? "The last must not come before the first." : "");
    if (!fields.every((field) => field.checkValidity())) {
      return tell(`Not applied: ${captionOf(region)} needs a rising range of whole numbers from 0 to ${max}.`);
    }
    [first[normal], last[normal]] = [low, high];
    keep();
    tell("");
    showRegionFigures();
  };
  for (const field of fields) field.onchange = apply;
  const title = region.shape[0] > 1 ? AXES[normal] : "Slices";
  return [element("label", {}, title, fields[0]), element("label", {}, "to", fields[1])];
}

function deleteRegion(region) {
  kept.regions = kept.regions.filter((other) => other !== region);
  keep();
  listRegions();
  tell(`${captionOf(region)} was deleted.`);
}

async function goTo(region) {
  const centre = region.first.map((index, axis) => Math.floor((index + region.last[axis]) / 2));
  if (!fits(region, shown.frame)) await show(REPORT.frames.findIndex((frame) => fits(region, frame)));
  if (isVolume(shown.frame)) moveTo(centre);
  else if (!cutThrough(region, shown.frame, 0, 0)) await stepCounter("slice", region.first[0]);
  byId("panels").scrollIntoView({ block: "nearest" });
}

function placeOf({ shape, form, first, last }) {
  const names = shape[0] > 1 ? AXES : ["slice", "y", "x"];
  const spans = [2, 1, 0].map(
    (axis) => `${names[axis]} ${first[axis]}${last[axis] > first[axis] ? ` to ${last[axis]}` : ""}`,
  );
  return `${capital(form)}: ${spans.join(", ")}.`;
}

function showRegionFigures() {
  if (!shown) return;
  measured = regionsOf(shown.frame).map((found) => measure(shown, found));
  fillRegionTables();
  drawOutlines();
}

function fillRegionTables() {
  for (const [region, { caption, place, table }] of entries) {
    const own = measured.find((one) => one.region === region);
    caption.textContent = captionOf(region);
    place.textContent = [placeOf(region), ...(own?.notes ?? ["It is not in this frame."])].join(" ");
    const rows = REPORT.series
      .filter(({ name }) => own?.figures[name])
      .map(({ name, title }) => {
        const [voxels, ...others] = STATISTICS.map((key) => own.figures[name][key]);
        return [title, voxels, ...others.map((value) => format(value))];
      });
    fillTable(table, ["", "Voxels", "Mean", "SD", "Min", "Median", "Max"], rows);
  }
  const pairs = contrastsOf(measured).map((pair) => [
    pair.regions.map(captionOf).join(" and "),
    ...CONTRASTS.map((key) => format(pair[key])),
  ]);
  byId("contrasts").hidden = !pairs.length;
  fillTable(byId("contrast"), ["A and B", "Difference", "Contrast", "Difference over a voxel's noise"], pairs);
  byId("drawn-regions").classList.toggle("on-screen", !kept.regions.length);
}

// What the reader has drawn and typed. The browser keeps it for this scan's pixels alone.

const STORAGE_KEY = `pico-recon report 1 ${REPORT.fingerprint}`;

// `regions` are described in regions.js. `windows` has the typed texts of both ends, by series.
const kept = { regions: [], windows: {} };

function restore() {
  try {
    Object.assign(kept, { regions: [], windows: {} }, JSON.parse(localStorage.getItem(STORAGE_KEY)));
  } catch {
    byId("not-kept").hidden = false;
  }
}

function keep() {
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify(kept));
  } catch {
    byId("not-kept").hidden = false;
  }
}

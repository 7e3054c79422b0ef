// Builds the viewer from the parts in the other scripts, and shows the first frame.

restore();
makeSteppers();
makePanels();
listRegions();
drawCorrelation();

byId("own-scale").onchange = drawPictures;
byId("reset").onclick = resetWindows;
byId("download-csv").onclick = downloadCsv;
byId("download-labels").onclick = downloadLabels;
for (const link of document.querySelectorAll("[data-frame]")) {
  link.onclick = () => show(Number(link.dataset.frame));
}
addEventListener("keydown", stepByKey);
addEventListener("resize", () => drawTrend(wanted, show));
addEventListener("beforeprint", unfold);
addEventListener("afterprint", foldAgain);
// Another tab has this report open too. Without this, each would overwrite the other's regions.
addEventListener("storage", ({ key }) => {
  if (key !== STORAGE_KEY) return;
  restore();
  listRegions();
  drawPictures();
});

show(REPORT.frames.indexOf(pictured.find((frame) => !frame.empty) ?? pictured[0]));

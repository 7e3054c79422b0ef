// Drawing on canvases: a plane, the SNR across frames, and the channels' correlation.

// `colourOf` gives [red, green, blue] for the index of a pixel.
function paint(canvas, width, height, colourOf) {
  Object.assign(canvas, { width, height });
  const picture = new ImageData(width, height);
  for (let i = 0; i < width * height; i++) {
    picture.data.set(colourOf(i), 4 * i);
    picture.data[4 * i + 3] = 255;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function colourAt(colours, fraction) {
  return colours[Math.max(0, Math.min(255, Math.floor(256 * fraction) || 0))];
}

// The cell of a grid that fills `target`, at the place of a pointer event.
function cellAt(event, target, width, height) {
  const box = target.getBoundingClientRect();
  const along = (offset, size, count) =>
    Math.max(0, Math.min(count - 1, Math.floor((offset / size) * count)));
  return {
    x: along(event.clientX - box.left, box.width, width),
    y: along(event.clientY - box.top, box.height, height),
  };
}

function drawTrend(current, onChoice) {
  const canvas = byId("trend");
  if (!canvas) return;
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);

  const frames = REPORT.frames;
  const top = frames.reduce((most, frame) => Math.max(most, frame.maps.snr?.median || 0), 0) || 1;
  const margin = 48;
  const step = (width - margin) / frames.length;
  const xOf = (index) => margin + (index + 0.5) * step;
  const yOf = (snr) => 10 + (height - 20) * (1 - snr / top);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "right" });
  for (const snr of [0, top / 2, top]) {
    pen.fillStyle = "#e6e9ec";
    pen.fillRect(margin, yOf(snr), width, 1);
    pen.fillStyle = "#59626c";
    pen.fillText(format(snr, 3), margin - 6, yOf(snr) + 4);
  }
  pen.fillStyle = "#aab2bb";
  pen.fillRect(xOf(current) - 0.5, 0, 1, height);
  const radius = Math.max(1, Math.min(3.5, step / 2));
  frames.forEach((frame, index) => {
    if (!frame.maps.snr) return;
    for (const [snr, colour] of [[frame.maps.snr.median, "#1a5fa8"], [frame.snr_p5, "#b85400"]]) {
      pen.fillStyle = frame.empty ? "#aab2bb" : colour;
      pen.beginPath();
      pen.arc(xOf(index), yOf(snr), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  });
  canvas.onclick = (event) =>
    onChoice(Math.max(0, Math.min(frames.length - 1, Math.floor((event.offsetX - margin) / step))));
}

function drawCorrelation() {
  const matrix = REPORT.correlation;
  if (!matrix) return;
  const canvas = byId("correlation");
  const values = matrix.flat();
  const count = matrix.length;
  paint(canvas, count, count, (i) => colourAt(REPORT.correlation_colours, values[i]));
  canvas.onpointermove = (event) => {
    const { x, y } = cellAt(event, canvas, count, count);
    byId("correlation-value").textContent = `Channels ${y} and ${x}: ${matrix[y][x].toFixed(3)}`;
  };
}

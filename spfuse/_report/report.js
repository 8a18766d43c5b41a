// Draws a report's figures. Plotly draws the charts, and zooms and pans the maps. All maps share
// one geometry, and each paints only what is in view, as an image: so 100,000 sites stay quick.
"use strict";
(async function () {
  const INK = "#1c1c1c", FAINT = "#8c8c8c";
  const DRAWN_AT_ONCE = 12; // further figures wait until they are scrolled to
  const SPECK = 3; // a tile of fewer pixels than this is painted as its box
  const OVERHANG = 0.25; // of the view, painted on each side so that a drag shows no blank

  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Response(stream).json();
  }

  function summed(differences) {
    let total = 0;
    return Float64Array.from(differences, (step) => (total += step));
  }

  function element(tag, parent, properties) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // A tile is one or more rings of sides. Side i starts at (x[i], y[i]).
  function readGeometry(packed) {
    const [x, y] = packed.xy.map(summed), ringSite = summed(packed.ringSite), bySite = new Map();
    let start = 0;
    packed.ringLength.forEach((length, r) => {
      const site = ringSite[r], far = Infinity;
      if (!bySite.has(site)) {
        bySite.set(site, { site, rings: [], left: far, right: -far, bottom: far, top: -far });
      }
      const tile = bySite.get(site);
      tile.rings.push([start, start + length]);
      for (const end = start + length; start < end; start++) {
        tile.left = Math.min(tile.left, x[start]);
        tile.right = Math.max(tile.right, x[start]);
        tile.bottom = Math.min(tile.bottom, y[start]);
        tile.top = Math.max(tile.top, y[start]);
      }
    });
    const clip = packed.clip.length ? new Path2D() : null;
    for (const [xs, ys] of packed.clip.map((ring) => ring.map(summed))) {
      xs.forEach((at, i) => (i ? clip.lineTo(at, ys[i]) : clip.moveTo(at, ys[i])));
    }
    const links = packed.links && { sites: packed.links.sites, xy: packed.links.xy.map(summed) };
    const tiles = [...bySite.values()], across = summed(packed.across);
    return { names: packed.names, size: packed.size, x, y, across, tiles, clip, links };
  }

  function eachSide(tile, visit) {
    for (const [start, end] of tile.rings) {
      for (let i = start; i < end; i++) visit(i, i + 1 < end ? i + 1 : start);
    }
  }

  const probe = document.createElement("canvas").getContext("2d");

  function tileAt({ x, y, tiles, clip }, px, py) {
    if (clip && !probe.isPointInPath(clip, px, py)) return undefined;
    return tiles.findLast((tile) => {
      if (px < tile.left || px > tile.right || py < tile.bottom || py > tile.top) return false;
      let inside = false;
      eachSide(tile, (i, j) => {
        if (y[i] > py === y[j] > py) return;
        if (px < x[i] + ((py - y[i]) * (x[j] - x[i])) / (y[j] - y[i])) inside = !inside;
      });
      return inside;
    });
  }

  // Returns an image of `frame` over a box of the map, at `scale` pixels to a unit.
  function paint(geometry, frame, outlined, [left, right, bottom, top], scale, density) {
    const { x, y, across, clip, links } = geometry;
    const canvas = document.createElement("canvas");
    canvas.width = Math.max(1, Math.round((right - left) * scale));
    canvas.height = Math.max(1, Math.round((top - bottom) * scale));
    const pen = canvas.getContext("2d", { willReadFrequently: true });
    const X = (at) => (at - left) * scale, Y = (at) => (top - at) * scale;
    const region = (site) => frame.region[frame.cell[site]];
    const [borders, shore, mesh] = [new Path2D(), new Path2D(), new Path2D()];
    const line = (path, x0, y0, x1, y1) => (path.moveTo(X(x0), Y(y0)), path.lineTo(X(x1), Y(y1)));
    const stroke = (path, colour, width) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width * density }).stroke(path);
    };
    // A frame may have lines of its own between pairs of sites, in several styles.
    const own = (frame.lines ?? []).map((style) => ({ ...style, path: new Path2D() }));
    const pair = (a, b) => Math.min(a, b) * geometry.names.length + Math.max(a, b);
    const paths = new Map(own.flatMap(({ pairs, path }) => pairs.map(([a, b]) => [pair(a, b), path])));
    const between = (a, b) => (region(a) !== region(b) ? borders : own.length && paths.get(pair(a, b)));
    pen.lineJoin = pen.lineCap = "round";
    if (clip) {
      shore.addPath(clip, new DOMMatrix([scale, 0, 0, -scale, -left * scale, top * scale]));
      pen.save();
      pen.clip(shore);
    }
    for (let i = 0; links && i < links.sites.length; i += 2) {
      const [[x0, x1], [y0, y1]] = links.xy.map((axis) => axis.subarray(i, i + 2));
      line(mesh, x0, y0, x1, y1);
      const path = between(links.sites[i], links.sites[i + 1]);
      if (!path) continue;
      const mx = (x0 + x1) / 2, my = (y0 + y1) / 2, dx = (y1 - y0) / 5, dy = (x0 - x1) / 5;
      line(path, mx - dx, my - dy, mx + dx, my + dy);
    }
    if (links) stroke(mesh, "#bdbdbd", 0.8);

    const seen = geometry.tiles.filter(
      (t) => t.right >= left && t.left <= right && t.top >= bottom && t.bottom <= top,
    );
    const meshed = !links && seen.length <= (outlined ? 2000 : 400);
    let ink = 0;
    pen.lineWidth = 0.8; // in a tile's own colour, to cover the hairlines between tiles
    for (const tile of seen) {
      pen.fillStyle = pen.strokeStyle = frame.colour[frame.cell[tile.site]];
      const width = (tile.right - tile.left) * scale, height = (tile.top - tile.bottom) * scale;
      if (Math.max(width, height) < SPECK * density) {
        const x0 = Math.floor(X(tile.left)), y0 = Math.floor(Y(tile.top));
        pen.fillRect(x0, y0, Math.ceil(X(tile.right)) - x0, Math.ceil(Y(tile.bottom)) - y0);
      } else {
        pen.beginPath();
        for (const [start, end] of tile.rings) {
          pen.moveTo(X(x[start]), Y(y[start]));
          for (let i = start + 1; i < end; i++) pen.lineTo(X(x[i]), Y(y[i]));
          pen.closePath();
        }
        pen.fill();
        pen.stroke();
      }
      eachSide(tile, (i, j) => {
        const path = across[i] >= 0 && between(across[i], tile.site);
        if (across[i] < 0) {
          if (!clip) line(shore, x[i], y[i], x[j], y[j]);
        } else if (path) {
          line(path, x[i], y[i], x[j], y[j]);
          ink += Math.min(Math.hypot(x[j] - x[i], y[j] - y[i]) / (right - left), 0.05);
        } else if (meshed) line(mesh, x[i], y[i], x[j], y[j]);
      });
    }
    if (meshed) stroke(mesh, "#00000022", 0.6);
    stroke(borders, INK, Math.min(1.2, 5 / (1 + ink) ** 0.6)); // thinner, where there are many
    for (const { path, colour, width } of own) stroke(path, colour, width);
    pen.restore();
    stroke(shore, FAINT, 0.7);
    return canvas.toDataURL();
  }

  // Outlines one site's tile on a clear canvas that covers the axes.
  function outline(canvas, { x, y, clip }, tile, { xaxis, yaxis }) {
    const [left, right] = xaxis.range, [bottom, top] = yaxis.range;
    const scale = (devicePixelRatio * xaxis.l2p(right)) / (right - left);
    Object.assign(canvas, { width: (right - left) * scale, height: (top - bottom) * scale });
    const pen = canvas.getContext("2d");
    pen.setTransform(scale, 0, 0, -scale, -left * scale, top * scale);
    if (clip) pen.clip(clip);
    eachSide(tile, (i, j) => (pen.moveTo(x[i], y[i]), pen.lineTo(x[j], y[j])));
    for (const [strokeStyle, width] of [["white", 3.5], [INK, 1.5]]) {
      const lineWidth = (width * devicePixelRatio) / scale;
      Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round" }).stroke();
    }
  }

  function newPlot(plot, data, { height, ...layout }, more) {
    // When the window is resized, Plotly forgets the layout's height and takes the element's.
    plot.style.height = `${height}px`;
    const plain = { displaylogo: false, responsive: true, typesetMath: false, showTips: false };
    const modeBarButtons = [["zoomIn2d", "zoomOut2d", "resetScale2d"]];
    return Plotly.newPlot(plot, data, layout, { ...plain, modeBarButtons, ...more });
  }

  async function drawMap(plot, spec, geometry) {
    const [width, height] = geometry.size, pad = 0.01 * Math.max(width, height), TOOLS = 28;
    const axis = (size) => ({ visible: false, range: [-pad, size + pad] });
    const tall = Math.min((plot.clientWidth * height) / width, 0.7 * innerHeight, 620);
    const layout = {
      height: Math.max(tall, 180) + TOOLS,
      margin: { l: 0, r: 0, t: TOOLS, b: 0 },
      xaxis: axis(width),
      yaxis: { ...axis(height), scaleanchor: "x" },
      modebar: { color: "#666", activecolor: INK, bgcolor: "white" },
      dragmode: "pan",
      hovermode: false,
    };
    const always = { scrollZoom: true, displayModeBar: true, doubleClick: "reset" };
    await newPlot(plot, [], layout, always);

    let frame = spec.frames[spec.first], painted, timer;
    function repaint() {
      const { xaxis, yaxis } = plot._fullLayout;
      const view = [...xaxis.range, ...yaxis.range], state = `${view} ${frame.label}`;
      if (state === painted) return undefined;
      painted = state;
      const dx = view[1] - view[0], dy = view[3] - view[2];
      const box = view.map((at, i) => at + OVERHANG * [-dx, dx, -dy, dy][i]);
      const density = Math.min(Math.max(devicePixelRatio, 1.5), 2);
      const scale = (density * plot.clientWidth) / dx;
      const source = paint(geometry, frame, spec.outlined, box, scale, density);
      const place = { x: box[0], y: box[3], sizex: box[1] - box[0], sizey: box[3] - box[2] };
      const image = { source, ...place, xref: "x", yref: "y", sizing: "stretch", layer: "below" };
      return Plotly.relayout(plot, { images: [image] });
    }
    const soon = () => (clearTimeout(timer), (timer = setTimeout(repaint, 60)));
    plot.on("plotly_relayout", soon);

    if (frame.label) {
      const row = element("label", plot.parentNode, { className: "slider" });
      const label = element("output", row, { textContent: frame.label });
      const last = spec.frames.length - 1;
      const slider = element("input", row, { type: "range", max: last, value: spec.first });
      slider.addEventListener("input", () => {
        frame = spec.frames[slider.value];
        label.textContent = frame.label;
        hide();
        soon();
      });
      plot.after(row);
    }

    const tip = element("div", plot.parentNode, { className: "tip", hidden: true });
    const name = element("b", tip), words = element("span", tip);
    const mark = element("canvas", plot.parentNode, { className: "mark", hidden: true });
    const hide = () => (tip.hidden = mark.hidden = true);
    function point(event) {
      const box = plot.getBoundingClientRect(), { xaxis, yaxis } = plot._fullLayout;
      const px = event.clientX - box.left, py = event.clientY - box.top;
      const tile = py >= TOOLS && tileAt(geometry, xaxis.p2l(px), yaxis.p2l(py - TOOLS));
      tip.hidden = mark.hidden = !tile;
      if (!tile) return;
      const { site } = tile;
      outline(mark, geometry, tile, plot._fullLayout);
      mark.style.top = `${plot.offsetTop + TOOLS}px`;
      name.textContent = geometry.names[site];
      words.textContent = [frame.label, frame.text[frame.cell[site]]].join("\n").trim();
      tip.style.left = `${Math.max(0, Math.min(px + 14, box.width - tip.offsetWidth))}px`;
      tip.style.top = `${plot.offsetTop + py - tip.offsetHeight - 14}px`;
    }
    plot.addEventListener("pointermove", point);
    plot.addEventListener("pointerdown", point);
    plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
    plot.on("plotly_relayouting", hide); // a drag or a scroll moves the site from under both
    plot.on("plotly_relayout", (change) => change.images || hide());
    await repaint();
  }

  function drawChart(plot, { data, layout }) {
    const axis = (own) => ({ automargin: true, gridcolor: "#ececec", zerolinecolor: FAINT, ...own });
    const whole = {
      height: 340,
      margin: { l: 50, r: 10, t: 28, b: 45 },
      font: { family: "system-ui, sans-serif", color: INK },
      hoverlabel: { bgcolor: "white", bordercolor: FAINT, font: { color: INK }, align: "left" },
      showlegend: false,
      legend: { x: 1, xanchor: "right", bgcolor: "#fffc" },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls
      ...layout,
      xaxis: axis(layout.xaxis),
      yaxis: axis(layout.yaxis),
    };
    return newPlot(plot, data, whole);
  }

  const data = await unpack(document.getElementById("data").textContent);
  const geometry = data.geometry && readGeometry(data.geometry);
  async function draw(plot) {
    const spec = data.figures[plot.dataset.figure];
    await (spec.frames ? drawMap(plot, spec, geometry) : drawChart(plot, spec));
    plot.dataset.drawn = "";
  }
  const plots = [...document.querySelectorAll("[data-figure]")];
  const watcher = new IntersectionObserver(
    (entries) => {
      for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
        watcher.unobserve(target);
        draw(target);
      }
    },
    { rootMargin: "600px" },
  );
  plots.slice(DRAWN_AT_ONCE).forEach((plot) => watcher.observe(plot));
  for (const plot of plots.slice(0, DRAWN_AT_ONCE)) {
    await draw(plot);
    await new Promise(setTimeout); // lets the page scroll meanwhile
  }
  document.body.dataset.ready = "";
})();

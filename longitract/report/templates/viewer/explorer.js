// The controls, and one state that the 3D view, the plot and the slices all show.

const byId = (name) => document.getElementById(`view-${name}`);
const signed = (value, digits) => `${value < 0 ? "−" : "+"}${Math.abs(value).toFixed(digits)}`;

function fill(select, entries, chosen) {
  select.replaceChildren(...entries.map(([value, text]) => new Option(text, value)));
  select.value = chosen;
}

class Explorer {
  constructor(section) {
    Object.assign(this, { section, people: new Map(), state: {}, queue: Promise.resolve() });
    this.brain = new BrainView(byId("brain"), byId("marker"), ({ tract, node }) => this.show({ tract, node }));
    this.plot = new ProfilePlot(byId("plot"), (mm) => {
      const away = this.course.profile.arc_mm.map((arc) => Math.abs(arc - mm));
      this.show({ node: away.indexOf(Math.min(...away)) });
    });
    this.rows = ["before", "after"].map((name) => new SliceRow(byId(name), (point) => this.show(this.nearest(point))));
    for (const name of ["session", "metric", "colouring"]) {
      byId(name).addEventListener("change", (event) => this.show({ [name]: event.target.value }));
    }
    byId("person").addEventListener("change", (event) => this.open(event.target.value));
    byId("tract").addEventListener("change", (event) => this.show({ tract: event.target.value, face: true }));
    byId("others").addEventListener("change", () => this.show({ redraw: true }));
    byId("node").addEventListener("input", (event) => this.show({ node: Number(event.target.value) }));
    for (const button of section.querySelectorAll("[data-side]")) {
      button.addEventListener("click", () => this.show({ side: button.dataset.side }));
    }
  }

  // Go to a person's finding, to one of their tracts, or else to what they should see first.
  async open(key, { finding, tract } = {}) {
    this.section.dataset.state = "busy";
    if (!this.people.has(key)) {
      const packed = document.querySelector(`script[data-person="${key}"]`).textContent;
      this.people.set(key, new Person(JSON.parse(await unpack(packed))));
    }
    const person = this.people.get(key), placed = person.findings.items.filter((item) => person.found.includes(item.tract));
    const item = finding !== undefined ? person.findings.items[finding] : placed.find((one) => !tract || one.tract === tract);
    const wanted = { norm: ["norm"], "norm-change": ["percent"] }[item?.kind] ?? (item ? [] : ["norm"]);
    byId("person").value = key;
    return this.show({
      person,
      tract: [item?.tract, tract, person.found[0]].find((name) => person.found.includes(name)),
      session: person.sessions.includes(item?.session) ? item.session : person.sessions.at(-1),
      metric: person.metrics.some(([name]) => name === item?.metric) ? item.metric : person.metrics[0][0],
      colouring: [...wanted, ...person.colourings].find((name) => person.colourings.includes(name)),
      point: item?.point.length ? person.toUpright(item.point) : undefined,
      node: undefined,
      face: true,
    });
  }

  nearest(point) {
    const places = this.brain.courses.map((course) => {
      const node = nearestNode(course, point);
      return { tract: course.tract, node, away: distance(course.points[node], point) };
    });
    const { tract, node } = places.reduce((best, one) => (one.away < best.away ? one : best));
    return { tract, node };
  }

  // Changes are drawn one after another, since drawing takes time.
  show(change) {
    this.section.dataset.state = "busy";
    const turn = (this.queue = this.queue.then(() => this.apply(change)).catch(reportError));
    return turn.then(() => { if (turn === this.queue) this.section.dataset.state = "ready"; });
  }

  async apply({ face, side, redraw, point, ...change }) {
    const moved = Object.keys(change).some((key) => key !== "node" && change[key] !== this.state[key]);
    const state = Object.assign(this.state, change), { person } = state;
    const course = (this.course = person.course(state.tract, state));
    if (point) state.node = nearestNode(course, point);
    state.node = Math.min(state.node ?? course.points.length >> 1, course.points.length - 1);
    this.brain.setPerson(person);
    if (face) this.brain.face(course);
    if (side) this.brain.turnTo(side);
    if (moved || face || side || redraw) {
      const others = byId("others").checked ? person.found.filter((name) => name !== state.tract) : [];
      const scale = this.scale();
      this.showChoices(scale);
      await this.brain.draw(course, others.map((name) => person.course(name, state)), scale);
      this.showKey(await this.plot.draw(person, state));
    }
    this.showPlace();
    await this.plot.mark(course.profile.arc_mm[state.node]);
  }

  scale() {
    const { person, colouring } = this.state, limit = person.limits[COLOURINGS[colouring].limit];
    if (limit) return { low: -limit, high: limit, palette: DIVERGING };
    const known = this.course.values.filter((value) => value !== null);
    const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
    return { low, high: high > low ? high : low + 1, palette: SEQUENTIAL };
  }

  showChoices({ low, high, palette }) {
    const { person, tract, session, metric, colouring } = this.state;
    const label = (name) => {
      const { title } = own(person.tracts, name), { quality } = person.visit(name, session);
      return `${name}${title === name ? "" : `, ${title}`}${quality === "good" ? "" : ` (${quality})`}`;
    };
    fill(byId("tract"), person.found.map((name) => [name, label(name)]), tract);
    fill(byId("session"), person.sessions.map((name) => [name, name]), session);
    fill(byId("metric"), person.metrics, metric);
    fill(byId("colouring"), person.colourings.map((key) => [key, COLOURINGS[key].title]), colouring);
    byId("scale").style.background = `linear-gradient(to right, ${palette.join(",")})`;
    byId("low").textContent = Number(low.toPrecision(2));
    byId("high").textContent = `${Number(high.toPrecision(2))} ${COLOURINGS[colouring].unit}`;
    byId("node").max = this.course.points.length - 1;
  }

  showKey({ norm, tested }) {
    const { person, tract, metric } = this.state, { ends } = own(person.tracts, tract);
    const entry = (text, colour) => {
      const span = Object.assign(document.createElement("span"), { textContent: text, className: "key" });
      span.style.setProperty("--key", colour);
      return span;
    };
    const bands = [norm && "norm ± 1 SD", tested && "noise"].filter(Boolean).join(", ");
    byId("key").replaceChildren(
      Object.assign(document.createElement("strong"), { textContent: person.metrics.find(([name]) => name === metric)[2] }),
      ...person.sessions.map((name, place) => entry(`visit ${name}`, visitColour(place))),
      ...(bands ? [entry(bands, "#dde1e5")] : []));
    byId("axis").textContent = `mm, from the ${ends[0]} to the ${ends.at(-1)} end`;
  }

  showPlace() {
    const { person, tract, session, metric, node } = this.state, { profile, points } = this.course;
    const { ends, parts } = own(person.tracts, tract), [, name, , channel] = person.metrics.find(([key]) => key === metric);
    const mni = [profile.mni_x, profile.mni_y, profile.mni_z].map((axis) => axis[node]);
    const at = (row) => (Array.isArray(row) ? row[node] : row) ?? null;
    const change = person.change(tract, session, metric) ?? {}, { quality, reason } = person.visit(tract, session);
    const [value, percent, z, p, norm] = [own(person.visit(tract, session).profile, metric), change.percent, change.z, change.p_person, person.score(tract, session, metric)?.z].map(at);
    byId("place").textContent = [
      `${tract}, ${profile.arc_mm[node].toFixed(0)} mm from its ${ends[0]} end`,
      parts[node],
      mni[0] !== null && `MNI ${mni.map(Math.round).join(", ")}`,
    ].filter(Boolean).join("; ");
    byId("value").textContent = [
      `${name} at visit ${session}: ${value === null ? "no value" : value.toPrecision(3)}`,
      percent !== null && `${signed(percent, 1)}% since visit ${person.baseline(tract)}`,
      at(change.net_percent) !== null && `${signed(at(change.net_percent), 1)}% over this stretch, net of the whole brain`,
      z !== null && `z = ${signed(z, 1)}`,
      p !== null && (p < 0.001 ? "p < 0.001" : `p = ${p.toFixed(3)}`),
      norm !== null && `${signed(norm, 1)} SD from the norm`,
      quality !== "good" && `${quality}: ${reason}`,
    ].filter(Boolean).join("; ");
    byId("node").value = node;
    this.brain.placeMarker(points[node]);
    const first = person.sessions.indexOf(person.baseline(tract)), later = person.sessions.indexOf(session);
    [first, later === first ? null : later].forEach((visit, n) =>
      this.rows[n].draw(person.anatomy, visit, channel, points[node], `${channel.toUpperCase()} at visit ${person.sessions[visit]}`));
  }
}

async function startExplorer(section) {
  const library = document.createElement("script");
  library.textContent = await unpack(window.packedPlotly);
  document.head.append(library);
  section.hidden = false;
  const explorer = (window.explorer = new Explorer(section));
  document.body.classList.add("explorable");
  for (const button of document.querySelectorAll("[data-show]")) {
    button.addEventListener("click", () => {
      const { show, finding, tract } = button.dataset;
      section.scrollIntoView();
      explorer.open(show, { finding: finding && Number(finding), tract });
    });
  }
  await explorer.open(byId("person").value);
}

if (document.getElementById("explore")) startExplorer(document.getElementById("explore"));

"use strict";
const PAIRS_SHOWN = 3, ROWS_SHOWN = 6, BARS = 60;
// A value of at most this many letters is an id or a label.
const BRIEF = 24;
// Of a longer stretch in which two texts agree, only the ends are shown.
const LONG_STRETCH = 200, STRETCH_END = 70;

const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { distances, choice } = data;
const slider = byId("slider"), typed = byId("threshold");
const measured = data.rows - data.skipped, isWhole = data.sampled >= measured;

const count = number => Math.round(number).toLocaleString("en");
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const rounded = (number, digits) => Number(number.toPrecision(digits));
const percent = share => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const clamped = share => Math.max(0, Math.min(1, share));

// Text only ever becomes a text node.
function element(tag, children, properties) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Whether each of the words `ours` is missing from their longest common sequence with `theirs`, which has no spaces.
function differences(ours, theirs) {
  const common = Array.from({ length: ours.length + 1 }, () => new Uint16Array(theirs.length + 1));
  for (let i = ours.length - 1; i >= 0; i--) {
    for (let j = theirs.length - 1; j >= 0; j--) {
      common[i][j] = ours[i] === theirs[j] ? common[i + 1][j + 1] + 1 : Math.max(common[i + 1][j], common[i][j + 1]);
    }
  }
  let j = 0;
  return ours.map((word, i) => {
    if (!word.trim()) return false;
    while (word !== theirs[j] && common[i][j + 1] > common[i + 1][j]) j++;
    if (word !== theirs[j]) return true;
    j++;
    return false;
  });
}

// The words of `text`, with those marked that `other` lacks.
function marked(text, other) {
  const split = text => text.match(/\p{Script=Han}|[\p{L}\p{N}\p{M}]+|\s+|[^]/gu) ?? [];
  const words = split(text), differs = differences(words, split(other).filter(word => word.trim()));
  const parts = [];
  words.forEach((word, i) => {
    const isMarked = differs[i] || Boolean(!word.trim() && differs[i - 1] && differs[i + 1]);
    if (parts.at(-1)?.isMarked === isMarked) parts.at(-1).text += word;
    else parts.push({ isMarked, text: word });
  });
  const folded = stretch => {
    const letters = [...stretch];
    if (text === other || letters.length <= LONG_STRETCH) return stretch;
    return `${letters.slice(0, STRETCH_END).join("")} … ${letters.slice(-STRETCH_END).join("")}`;
  };
  return parts.map(part => part.isMarked ? element("mark", [part.text]) : folded(part.text));
}

// Ids and labels go on one line under the text.
const allTexts = [...data.pairs.flatMap(pair => pair.texts), ...Object.values(data.texts)];
const isLabel = value => value.length <= BRIEF && !/\S\s+\S/.test(value);
const isBrief = data.columns.map((_, at) => data.columns.length > 1 && allTexts.every(texts => isLabel(texts[at] ?? "")));

// A row of the corpus has a negative number.
function row(number, texts, otherTexts = []) {
  const picture = data.pictures[number];
  const parts = [], notes = [number < 0 ? `corpus rowid ${-1 - number}` : `rowid ${number}`];
  if (picture) parts.push(element("img", [], { src: picture, alt: `The picture of ${notes[0]}` }));
  if (picture === "") notes.push(" · no picture");
  texts.forEach((value, at) => {
    if (isBrief[at]) return notes.push(" · ", element("bdi", [data.columns[at]]), " ", element("bdi", [value ?? "NULL"]));
    if (isBrief.filter(brief => !brief).length > 1) parts.push(element("dt", [data.columns[at]], { dir: "auto" }));
    const hasOther = value !== null && typeof otherTexts[at] === "string";
    parts.push(element("dd", hasOther ? marked(value, otherTexts[at]) : [value ?? "NULL"], { dir: "auto" }));
  });
  return element("dl", [...parts, element("p", notes)]);
}

function fill(id, cards, otherwise) {
  byId(id).replaceChildren(...(cards.length ? cards : [element("p", [otherwise], { className: "card" })]));
}
const card = (label, rows) => element("div", [element("small", [label]), ...rows], { className: rows.length > 1 ? "card pair" : "card" });
const single = (label, number) => card(label, [row(number, data.texts[number])]);
const pair = ({ rows, texts, distance }) =>
  card(`distance ${rounded(distance, 4)}`, [row(rows[0], texts[0], texts[1]), row(rows[1], texts[1], texts[0])]);

// The greatest of 1, 2 and 5 times a power of ten that is not above `size`.
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  const step = rounded(power * [5, 2, 1].find(factor => factor * power <= size * 1.000001), 1);
  return data.wholeDistances ? Math.max(step, 1) : step;
}

// An axis reaches every distance. It gives the `place` of a distance from 0 to 1, and the round distance `at` a place.
function linearAxis(least, greatest) {
  const span = greatest - least || 1;
  const step = roundStep(span / 400), width = step * Math.ceil(span / BARS / step);
  const min = Math.floor(least / width) * width;
  const bars = Math.floor((least + span - min) / width) + 1, length = bars * width;
  const tick = roundStep(length / 4), ticks = [];
  for (let at = Math.ceil(min / tick); at * tick <= min + length; at++) ticks.push(at * tick);
  const at = place => rounded(Math.round((min + place * length) / step) * step, 12);
  return { bars, ticks, at, place: distance => clamped((distance - min) / length + 1e-9), note: "" };
}

function logarithmicAxis(least, greatest) {
  const low = Math.floor(Math.log10(least)), high = Math.floor(Math.log10(greatest)) + 1;
  const ticks = [];
  for (let power = high; power >= low; power -= Math.ceil((high - low) / 5)) ticks.push(10 ** power);
  const at = place => place === 0 ? 0 : rounded(10 ** (low + place * (high - low)), 2);
  const place = distance => distance > 0 ? clamped((Math.log10(distance) - low) / (high - low)) : 0;
  return { bars: BARS, ticks, at, place, note: ", on a logarithmic scale" };
}

// A few far rows must not squeeze the rest into one bar.
function chooseAxis() {
  const usual = distances[Math.floor(0.9 * (distances.length - 1))], greatest = distances.at(-1);
  const leastApart = distances.find(distance => distance > 0);
  const isSqueezed = distances[0] >= 0 && usual < greatest / 8 && leastApart < greatest / BARS && !data.wholeDistances;
  return isSqueezed ? logarithmicAxis(leastApart, greatest) : linearAxis(Math.min(0, distances[0]), greatest);
}

// Returns the function that colours the chart for a threshold.
function drawChart(axis) {
  const heights = new Array(axis.bars).fill(0);
  distances.forEach(distance => heights[Math.min(Math.floor(axis.place(distance) * axis.bars), axis.bars - 1)]++);
  const tallest = Math.max(...heights);
  const bars = heights.map((height, at) => element("div", [], {
    title: `${plural(height, "sampled row")} from ${rounded(axis.at(at / axis.bars), 4)}`,
    style: `height: ${height && Math.max(2, 100 * height / tallest)}%`,
  }));
  byId("chart").prepend(...bars);
  const label = tick => element("span", [rounded(tick, 6)], { style: `left: ${100 * axis.place(tick)}%` });
  byId("axis").append(...axis.ticks.map(label));
  return threshold => {
    byId("cut").style.left = `${100 * axis.place(threshold)}%`;
    const end = axis.place(data.wholeDistances ? Math.floor(threshold) + 1 : threshold) * axis.bars;
    bars.forEach((bar, at) => bar.style.setProperty("--part", `${100 * clamped(end - at)}%`));
  };
}

// Wilson's interval at 95%.
function interval(share, size) {
  const z = 1.96, pull = z * z / size, middle = (share + pull / 2) / (1 + pull);
  const half = z * Math.sqrt(share * (1 - share) / size + pull / size / 4) / (1 + pull);
  return [clamped(middle - half), clamped(middle + half)];
}

function showFigures(isInside) {
  const ofAll = share => percent(share * measured / data.rows);
  const dropped = data.dropDistances.filter(isInside).length / data.sampled;
  const range = isWhole ? "" : ` (likely ${interval(dropped, data.sampled).map(ofAll).join(" to ")})`;
  byId("share").textContent = ofAll(dropped);
  byId("estimate").textContent = `of the rows go: about ${count(rounded(dropped * measured, isWhole ? 12 : 2))}${range}`;
  const paired = ofAll(distances.filter(isInside).length / data.sampled);
  byId("duplicates").textContent = (data.corpus === null
    ? `${paired} have a duplicate, and the first of each set stays. `
    : `${paired} have a duplicate in the corpus. The figure also counts those that repeat an earlier row of the source. `)
    + "The real dedup may drop fewer, since a row that is dropped makes no other row go.";
}

function showPairs(isInside) {
  const inside = data.pairs.filter(pair => isInside(pair.distance));
  fill("inside", inside.slice(-PAIRS_SHOWN).reverse().map(pair), "No sampled row has a neighbour this near.");
  fill("outside", data.pairs.slice(inside.length, inside.length + PAIRS_SHOWN).map(pair), "Every sampled row has a neighbour this near.");
}

function showRepeats(isInside) {
  const clumps = choice.repeated.map(([number, near]) => [number, ...near.filter(([distance]) => isInside(distance)).map(([, other]) => other)]);
  // One row stands for its clump.
  const listed = new Set(), cards = [];
  for (const clump of clumps.filter(clump => clump.length > 1).sort((a, b) => b.length - a.length)) {
    const others = clump.length - 1, label = `${others === choice.mostNeighbours ? "at least " : ""}${plural(others, "duplicate")}`;
    if (cards.length < ROWS_SHOWN && !clump.some(number => listed.has(number))) cards.push(single(label, clump[0]));
    clump.forEach(number => listed.add(number));
  }
  fill("repeated", cards, "None is repeated at this threshold.");
}

function summary() {
  const others = (data.corpus === null ? "all others" : `the rows of ${data.corpus}`)
    + (data.within === null ? "" : ` that are equal in ${data.within}`);
  const skipped = data.skipped === 0 ? "" : `${count(data.skipped)} of them ${data.skipped === 1 ? "has" : "have"} no usable vector: it is missing `
    + "or empty, has a NaN, or is zero under cosine. Such rows are kept, and are not in the chart. ";
  const which = isWhole ? (data.skipped ? "Each of the others" : "Each") : `A random sample of ${count(data.sampled)}`;
  const compared = distances.length ? `${which} was compared with ${others}, by the column ${data.vectors}.` : "There is no pair to show.";
  return `${plural(data.rows, "row")}. ${skipped}${compared}`;
}

function start() {
  const axis = chooseAxis(), colourChart = drawChart(axis);
  const to = data.corpus === null ? "nearest neighbour" : "nearest row of the corpus";
  byId("caption").textContent = `Rows by the ${data.metric} distance to their ${to}${axis.note}`;
  fill("lonely", choice.lonely.map(([number, distance]) => single(`nearest at ${rounded(distance, 4)}`, number)));

  // The typed number is the threshold. The slider only changes it, and follows it.
  function update() {
    if (!typed.validity.valid) return;
    const threshold = typed.valueAsNumber, isInside = distance => distance <= threshold;
    colourChart(threshold);
    [showFigures, showPairs, showRepeats].forEach(show => show(isInside));
    byId("statement").textContent = data.statement.join(threshold);
    byId("copy").textContent = "Copy";
  }
  function follow() {
    if (typed.validity.valid) slider.value = axis.place(typed.valueAsNumber) * slider.max;
    update();
  }
  if (data.metric !== "negative_inner_product") typed.min = 0;
  let first = Math.floor(axis.place(choice.threshold) * slider.max);
  while (first < slider.max && axis.at(first / slider.max) < choice.threshold) first++;
  typed.value = axis.at(first / slider.max);
  typed.addEventListener("input", follow);
  slider.addEventListener("input", () => {
    typed.value = axis.at(slider.value / slider.max);
    update();
  });
  // After Back, a browser may have put old values into the inputs.
  addEventListener("pageshow", follow);
  follow();
}

document.title = byId("title").textContent = `Duplicates in ${data.source.replace(/\/+$/, "").replace(/^.*\/(?=[^*?]+$)/, "")}`;
byId("summary").textContent = summary();
byId("main").hidden = !distances.length;
if (distances.length) start();
byId("copy").addEventListener("click", () => {
  // Unlike the clipboard's own interface, this works in a notebook's frame too.
  getSelection().selectAllChildren(byId("statement"));
  if (document.execCommand("copy")) byId("copy").textContent = "Copied";
});

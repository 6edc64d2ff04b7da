// Numbers, dates and labels as text.

// Six digits, or more if the value is far from 0 for the range of its axis, as UTM coordinates are.
function numberText(value, axis) {
  const needed = Math.ceil(Math.log10(Math.abs(value) / (axis.high - axis.low))) + 4;
  const inRange = value >= axis.low && value <= axis.high;
  const rounded = Number(value.toPrecision(inRange && needed > 6 ? Math.min(needed, 15) : 6));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e8) ? rounded.toExponential() : String(rounded);
}

function amountText(value, axis) {
  return Number.isFinite(value) ? `${numberText(value, axis)} ${axis.unit}`.trim() : "no value";
}

// Dates are in the clock time of time.start, whatever the time zone of the reader.
const toMilliseconds = (time, { calendar }) => calendar.origin + time * calendar.unit;
const dateText = (time, axis) => new Date(Math.round(toMilliseconds(time, axis))).toISOString().slice(0, 23).replace("T", " ");

function placeText(place, axes) {
  return axes.map((axis, k) => {
    const date = axis.calendar ? ` (${dateText(place[k], axis).slice(0, 19)})` : "";
    return `${axis.name} = ${amountText(place[k], axis)}${date}`;
  }).join(", ");
}

// Plotly reads tags, entities, %{...} and $...$ in a label. It shows character references literally.
function plotlyText(text, length = 40) {
  const characters = [...text];
  const short = characters.length > length ? `${characters.slice(0, length - 1).join("")}…` : text;
  return short.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function textElement(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

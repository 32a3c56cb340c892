// Shows the values under the pointer. Labels may hold users' text, so they only ever go into textContent.
for (const plot of document.querySelectorAll(".plot[data-readout]")) {
  const data = JSON.parse(plot.dataset.readout);
  const add = (className) => plot.appendChild(Object.assign(document.createElement("div"), { className }));
  const [cursor, tip] = [add("cursor"), add("tip")];
  const clock = new Intl.DateTimeFormat("en-GB", {
    timeZone: data.zone, timeZoneName: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit",
  });
  const at = (step) => 1000 * (data.start_s + step * data.step_s);
  const digits = { minimumFractionDigits: data.decimals, maximumFractionDigits: data.decimals };
  const show = (event) => {
    const box = plot.getBoundingClientRect();
    const step = Math.min(data.steps - 1, Math.max(0, (data.steps * (event.clientX - box.left)) / box.width));
    const index = Math.floor(step / data.bucket);
    const [start, end] = [index * data.bucket, Math.min(data.steps, (index + 1) * data.bucket)];
    const instant = data.at_end && data.bucket === 1;
    const rows = data.lines.map(([label, ...series]) => {
      const values = series.map((values) => values[index]?.toLocaleString("en", digits));
      return `${label}: ${values[0] ? `${values.join(" to ")} ${data.unit}` : "no value"}`;
    });
    tip.textContent = [instant ? clock.format(at(end)) : clock.formatRange(at(start), at(end)), ...rows].join("\n");
    const x = (box.width * (instant ? end : (start + end) / 2)) / data.steps;
    cursor.style.left = `${x}px`;
    tip.style.left = `${Math.max(-40, x > box.width / 2 ? x - tip.offsetWidth - 10 : Math.min(x + 10, box.width - tip.offsetWidth))}px`;
  };
  plot.addEventListener("pointermove", show);
  plot.addEventListener("pointerdown", show);
}

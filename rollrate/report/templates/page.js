// Each chart keeps its room, and is drawn when it nears the screen or the page is printed.
const waiting = new Map();
for (const element of document.querySelectorAll(".chart")) {
  const figure = JSON.parse(element.nextElementSibling.textContent);
  figure.layout.height = element.clientHeight || figure.layout.height;
  element.style.height = `${figure.layout.height}px`;
  waiting.set(element, figure);
}

function draw(element) {
  if (!waiting.has(element)) return;
  const { data, layout } = waiting.get(element);
  waiting.delete(element);
  const lines = { gridcolor: "#e9edf1", zerolinecolor: "#c3c9d0" };
  Plotly.newPlot(
    element,
    data,
    {
      margin: { l: 10, r: 10, t: 10, b: 10 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1c2530" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { namelength: -1 },
      ...layout,
      xaxis: { ...lines, ...layout.xaxis },
      yaxis: { ...lines, ...layout.yaxis },
    },
    { displayModeBar: false, responsive: true },
  );
}

const drawAll = () => [...waiting.keys()].forEach(draw);
const nearing = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "600px" },
);
waiting.forEach((_, element) => nearing.observe(element));
addEventListener("beforeprint", () => {
  document.querySelectorAll("details").forEach((element) => (element.open = true));
  drawAll();
});
if (waiting.size <= 4) drawAll();

const reading = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      document.querySelector(`nav a[href="#${target.id}"]`)?.classList.toggle("here", isIntersecting);
    }
  },
  { rootMargin: "-30% 0px -69% 0px" },
);
document.querySelectorAll("section").forEach((section) => reading.observe(section));

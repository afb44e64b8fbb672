for (const element of document.querySelectorAll(".chart")) {
  const { data, layout } = JSON.parse(element.nextElementSibling.textContent);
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

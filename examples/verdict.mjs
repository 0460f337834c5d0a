// A level and a verdict, with nothing but Node.js 18 or later. Run `fdrstream up`, then `node examples/verdict.mjs`.
const gateway = process.env.FDRSTREAM_URL ?? "http://127.0.0.1:8050";
const headers = { "Content-Type": "application/json" };
if (process.env.FDRSTREAM_TOKEN) {
  headers.Authorization = `Bearer ${process.env.FDRSTREAM_TOKEN}`;
}

// Repeating a write is always safe, so one that got no answer is simply sent again.
async function write(method, names, body) {
  const url = `${gateway}/v1/${names.map(encodeURIComponent).join("/")}`;
  for (let attempt = 0; attempt < 5; attempt++) {
    const response = await fetch(url, { method, headers, body: JSON.stringify(body) }).catch(() => null);
    if (response?.ok) {
      return response.json();
    }
    if (response?.status < 500) {
      throw new Error((await response.json()).detail);
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
  throw new Error(`${gateway} gave no answer`);
}

const experiment = ["streams", "search", "experiments", "big-box"];
const started = await write("PUT", experiment, { variants: ["blue"], goals: { click: "increase" } });
console.log(`level ${started.level.toPrecision(3)}`);

const results = [
  { variant: "control", count: 28000, conversions: 2800 },
  { variant: "blue", count: 28000, conversions: 3080 },
];
const verdict = await write("POST", [...experiment, "finish"], { results });
console.log(verdict.winner ? `ship ${verdict.winner}` : "ship nothing");

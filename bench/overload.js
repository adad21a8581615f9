// What each guard does for a service that is offered more than it can do. With DRAW=file.svg it also draws the manual's chart.
import { writeFileSync } from 'node:fs';
import { drawLines } from './support/chart.js';
import { quick } from './support/measure.js';
import { offer } from './support/open-loop.js';
import { pinDriver, start } from './support/processes.js';

const CAPACITY = 200;
const KINDS = { pool: 'behind a pool (8 x 40 ms)', cpu: 'on the CPU (4.5 ms)' };
const GUARDS = process.env.GUARDS?.split(',') ?? [
  'loadShed',
  'none',
  'concurrencyLimit',
  'overload-protection',
  'toobusy-js',
];

/** Two calm seconds at half the capacity, the flood, and then `after` calm seconds. A quiet tenant sends 20 a second. */
async function flood(kind, guard, offered, seconds, after) {
  const server = await start(new URL('servers/overloaded.js', import.meta.url), [kind, guard]);
  const [from, to] = quick ? [0.2, 0.5] : [2, 2 + seconds];
  const end = quick ? to : to + after;
  const requests = await offer(server.hello.port, [
    { tenant: 'quiet', rate: 20, from: 0, to: end },
    { tenant: 'busy', rate: 80, from: 0, to: end },
    { tenant: 'busy', rate: offered - 100, from, to },
  ]).finally(() => server.child.kill('SIGKILL'));
  const isServed = ({ status }) => status === 200;
  const during = requests.filter(({ at }) => at >= from && at < to);
  const quiet = during.filter(({ tenant }) => tenant === 'quiet');
  const latencies = during.filter(isServed).map(({ ms }) => ms);
  return {
    goodput: latencies.length / (to - from) / CAPACITY,
    quiet: quiet.filter(isServed).length / quiet.length,
    p99: latencies.sort((a, b) => a - b)[Math.floor(latencies.length * 0.99)] ?? Number.NaN,
    lostWhenCalm: requests.filter((request) => (request.at < from - 0.1 || request.at >= to + 2) && !isServed(request))
      .length,
  };
}

pinDriver();
for (const [kind, title] of Object.entries(KINDS)) {
  console.log(`\nOffered 800 a second for 10 s, ${title}`);
  for (const guard of quick ? GUARDS.slice(0, 1) : GUARDS) {
    const { goodput, quiet, p99, lostWhenCalm } = await flood(kind, guard, 800, 10, 3);
    console.log(
      `  ${guard.padEnd(22)}goodput ${goodput.toFixed(2)}, quiet tenant served ${quiet.toFixed(2)}, p99 ${p99.toFixed(0)} ms, ${lostWhenCalm} lost before or 2 s after`,
    );
  }
}

if (process.env.DRAW) {
  const lines = { loadShed: [], none: [] };
  for (const [guard, points] of Object.entries(lines))
    for (const offered of [100, 180, 260, 400, 600, 800])
      points.push([offered, (await flood('pool', guard, offered, 5, 0)).goodput * CAPACITY]);
  const labels = { x: 'requests offered each second', y: 'answered within a second, each second' };
  writeFileSync(
    process.env.DRAW,
    drawLines({ 'loadShed()': lines.loadShed, 'no guard': lines.none }, labels, [800, 250]),
  );
}

import { describe, expect, test } from 'vitest';
import { fuzz } from '../support/fuzz.js';
import { behindPool, onCpu, simulate, unbounded } from '../support/simulation.js';

const about = (ms) => (_time, random) => ms * (0.9 + 0.2 * random());
const changing = (at, before, after) => (time, random) => about(time < at * 1000 ? before : after)(time, random);
const pool = () => behindPool(8, about(40));
const quiet = ({ tenant }) => tenant === 'quiet';
const steady = (rate, to = 20) => [{ from: 0, to, rate }];
const SEEDS = Array.from({ length: fuzz(4).numRuns }, (_, index) => (fuzz().seed % 1000) + index);

describe.each(SEEDS)('seed %i', (seed) => {
  test.each([
    ['behind a pool', pool, 200],
    ['on the CPU', () => onCpu(5), 200],
  ])('four times the capacity, %s', (_, service, capacity) => {
    const between = simulate(seed, service(), [
      { from: 0, to: 18, rate: 20, tenant: 'quiet' },
      { from: 0, to: 18, rate: 80 },
      { from: 3, to: 13, rate: 700 },
    ]);
    expect(between(3, 13).perSecond / capacity).toBeGreaterThan(0.93);
    expect(between(3, 13, quiet).served).toBeGreaterThan(0.99);
    expect(between(3, 13).p99).toBeLessThan(250);
    expect([between(0, 3).refused, between(14).refused]).toEqual([0, 0]);
  });

  const word = (random) => random().toString(36).replace(/[\d.]/g, '');
  const isSlow = ({ path }) => path.startsWith('/slow');
  const besideCheap =
    (slow) =>
    (loop, request, ...rest) =>
      (isSlow(request) ? slow : onCpu(0.1))(loop, request, ...rest);
  test.each([
    ['one route', () => '/slow'],
    ['a route with ids', (random) => `/slow/${Math.floor(random() * 1e6)}`],
    ['a route with names', (random) => `/slow/${word(random)}`],
    ['ten routes', (random) => `/slow${'abcdefghij'[Math.floor(random() * 10)]}`],
  ])('twice the capacity of a pool behind %s, beside a cheap route and junk paths', (_, path) => {
    const between = simulate(seed, besideCheap(pool()), [
      { from: 0, to: 10, rate: 700, path: '/cheap' },
      { from: 0, to: 10, rate: 200, path: (random) => `/x${word(random)}` },
      { from: 0, to: 10, rate: 20, path, tenant: 'quiet' },
      { from: 0, to: 10, rate: 80, path },
      { from: 3, to: 10, rate: 300, path },
    ]);
    expect(between(3, 10, isSlow).perSecond / 200).toBeGreaterThan(0.9);
    expect(between(3, 10, isSlow).p99).toBeLessThan(300);
    expect(between(3, 10, quiet).served).toBeGreaterThan(0.98);
    expect(between(0, 10, (request) => !isSlow(request)).served).toBe(1);
  });

  test('a flood of a slow route that is seldom used', () => {
    const between = simulate(seed, besideCheap(behindPool(8, about(200))), [
      { from: 0, to: 13, rate: 500, path: '/cheap' },
      { from: 0, to: 13, rate: 5, path: '/slow' },
      { from: 3, to: 13, rate: 95, path: '/slow' },
    ]);
    expect(between(3, 13, isSlow).perSecond / 40).toBeGreaterThan(0.85);
  });

  test('four times the capacity of the CPU, with a new connection for each request', () => {
    const streams = [{ from: 0, to: 10, rate: 20, tenant: 'quiet' }, ...steady(80, 10), { from: 3, to: 10, rate: 700 }];
    const between = simulate(seed, onCpu(4.5), streams, { acceptMs: 0.2 });
    expect(between(3, 10).perSecond / 200).toBeGreaterThan(0.85);
    expect(between(3, 10, quiet).served).toBeGreaterThan(0.98);
    expect([between(3, 10).p99 < 250, between(0, 3).refused]).toEqual([true, 0]);
  });

  test('a pool that becomes four times slower just as its load rises', () => {
    const between = simulate(seed, behindPool(8, changing(3, 40, 160)), [
      ...steady(100, 13),
      { from: 3, to: 13, rate: 65 },
    ]);
    expect(between(3, 13).perSecond / 50).toBeGreaterThan(0.85);
  });

  const mixed = (slowShare) => unbounded((_time, random) => (random() < slowShare ? 2000 : 2));
  test.each([
    ...[0.02, 0.2, 0.5, 0.8].map((share) => [
      `2 ms mixed with ${share * 100}% of 2 s`,
      () => mixed(share),
      steady(200),
    ]),
    ['that mix, when traffic triples', () => mixed(0.5), [...steady(100), { from: 8, to: 20, rate: 200 }]],
    ['a second each, at 500 a second', () => unbounded(about(1000)), steady(500)],
    ['that, when traffic grows tenfold', () => unbounded(about(1000)), [...steady(50), { from: 8, to: 20, rate: 450 }]],
    ['latency with a long tail', () => unbounded((_time, random) => 50 * Math.log(random()) ** 2), steady(300)],
    ['a pool at 85%', pool, steady(170)],
    ['the CPU at 85%', () => onCpu(5), steady(170)],
    ['a burst of 100 at a cold start, on a pool', pool, [{ from: 0, burst: 100 }, ...steady(50, 3)]],
    ['a burst of 100 at a cold start, on the CPU', () => onCpu(5), [{ from: 0, burst: 100 }, ...steady(50, 3)]],
    ['a pause of the process, on a pool', pool, steady(100), { at: 5000, ms: 3000 }],
    ['a pause of the process, on the CPU', () => onCpu(5), steady(100), { at: 5000, ms: 3000 }],
    [
      'a pause of the downstream',
      () => behindPool(8, (time) => (time > 5000 && time < 7000 ? 7040 - time : 40)),
      steady(100),
    ],
    ['a downstream that becomes ten times slower', () => unbounded(changing(5, 40, 400)), steady(200)],
    ['a downstream that becomes three times slower', () => unbounded(changing(5, 20, 60)), steady(200)],
    ['a downstream that slows down bit by bit', () => unbounded((time) => 20 + time / 50), steady(200)],
  ])('nothing is refused with %s', (_, service, streams, pause) => {
    expect(simulate(seed, service(), streams, { pause, patient: true })()).toMatchObject({ refused: 0, served: 1 });
  });

  test.each([
    [40, 160],
    [160, 20],
  ])('under overload it follows a pool that goes from %i ms to %i ms', (before, after) => {
    const late = simulate(seed, behindPool(8, changing(8, before, after)), steady(800, 30))(16, 30);
    expect(late.perSecond / (8000 / after)).toBeGreaterThan(0.88);
    expect(late.p99).toBeLessThan(3 * after + 200);
  });

  test.each([
    ['from the start', pool, steady(800, 60), 300],
    ['that creeps up', pool, steady(215, 60), 1000],
    [
      'that begins with a stall',
      () => behindPool(8, (time) => (time > 3000 && time < 3500 ? 3540 - time : 40)),
      [...steady(100, 60), { from: 3, to: 60, rate: 400 }],
      300,
    ],
  ])('an overload %s is not learned as normal', (_, service, streams, p99) => {
    const late = simulate(seed, service(), streams)(45, 60);
    expect(late.perSecond).toBeGreaterThan(180);
    expect(late.p99).toBeLessThan(p99);
  });

  test('requests that stay open after an overload do not shut the others out', () => {
    const [inPool, polling] = [pool(), unbounded(() => 60_000)];
    const service = (loop, request, ...rest) =>
      (request.tenant === 'poller' ? polling : inPool)(loop, request, ...rest);
    const between = simulate(seed, service, [
      ...steady(50),
      { from: 1, to: 4, rate: 700 },
      { from: 3, to: 3.2, rate: 100, tenant: 'poller' },
    ]);
    expect(between(8, 20).served).toBe(1);
  });

  test('a lower priority is shed first, and a flood from many tenants is shed too', () => {
    const between = simulate(seed, pool(), [
      { from: 0, to: 10, rate: 150, priority: 1 },
      { from: 1, to: 10, rate: 600, tenant: (random) => `${random()}` },
    ]);
    expect(between(0, 10, ({ priority }) => priority === 1).served).toBeGreaterThan(0.98);
    expect(between(3, 10).perSecond).toBeGreaterThan(180);
    expect(between(3, 10).p99).toBeLessThan(400);
  });
});

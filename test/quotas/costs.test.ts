import { MemoryUsageStore } from 'gatepack';
import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { never } from '../support/time.js';

onEveryFramework(({ serve, quota, rateLimit, setCost }) => {
  const meter = (options) => quota({ limit: 100, period: 'month', ...options });

  test('a cost of 0 stays free, and setCost after it is warned of once', async () => {
    const faults = recordFaults();
    const app = await serve([meter({ cost: 0 })], ({ request }) => setCost(request, 80));
    for (let count = 0; count < 3; count++) expect((await app.get()).status).toBe(200);
    expect(faults.map(({ code }) => code)).toEqual(['cost_unreserved']);
  });

  test('setCost does nothing for a quota that skipped the request, and still knows a wrong name', async () => {
    const store = new MemoryUsageStore();
    const app = await serve([meter({ store, name: 'a', skip: () => true })], ({ request, req }) =>
      setCost(request, 5, req.headers.name),
    );
    const answers = [await app.get(), await app.get('/', { name: 'a' }), await app.get('/', { name: 'b' })];
    expect([answers.map(({ status }) => status), await store.list()]).toEqual([[200, 200, 500], []]);
  });

  test('the RateLimit fields follow every correction', async () => {
    const stack = [
      rateLimit({ limit: 50, windowMs: 1e9, headers: 'both', name: 'r' }),
      meter({ headers: 'both', name: 'q' }),
    ];
    const app = await serve(stack, ({ request, req, status }) => {
      for (const cost of [5, 20, 70]) setCost(request, cost);
      status(Number(req.url.slice(1)));
    });
    const left = ({ headers }) => [
      headers.ratelimit.match(/(?<=r=)\d+/g),
      headers['x-ratelimit-limit'],
      headers['x-ratelimit-remaining'],
    ];
    expect([left(await app.get('/404')), left(await app.get('/200'))]).toEqual([
      [['49', '100'], '50', '49'],
      [['48', '30'], '100', '30'],
    ]);
  });

  test.each([
    ['quota_unavailable', () => meter({ limit: never, callbackTimeoutMs: 10 })],
    ['quota_unavailable', () => meter({ anchor: never, callbackTimeoutMs: 10 })],
    ['rate_limit_unavailable', () => rateLimit({ limit: never, windowMs: 1000, callbackTimeoutMs: 10 })],
  ])('a function that never settles ends in %s, and is reported', async (code, make) => {
    const faults = recordFaults();
    expect(verdict(await (await serve([make()])).get())).toEqual([503, code]);
    expect(faults).toMatchObject([
      { message: expect.stringMatching(/option (limit|anchor) did not finish within 10 ms/) },
    ]);
  });

  test('the store finds usage by the id that by gave', async () => {
    const store = new MemoryUsageStore();
    const app = await serve([meter({ store, by: ({ headers }) => headers.user })]);
    for (const user of ['ann', 'ann', 'bob']) await app.get('/', { user });
    const records = await store.list({ callerId: 'ann' });
    expect([records.map(({ used }) => used), JSON.stringify(records).includes('ann')]).toEqual([[2], false]);
  });
});

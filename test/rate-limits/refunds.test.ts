import { MemoryRateLimitStore } from 'gatepack';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { deferred } from '../support/time.js';

onEveryFramework(({ serve, rateLimit, requirePermission }) => {
  const hourly = (limit, more) => rateLimit({ limit, windowMs: 3_600_000, ...more });
  async function statuses(app, ...paths) {
    const seen = [];
    for (const path of paths) seen.push((await app.get(path)).status);
    return seen;
  }

  test('a request that auth refuses is not given back', async () => {
    const app = await serve([hourly(2), requirePermission('orders:read')]);
    expect(await statuses(app, '/', '/', '/')).toEqual([401, 401, 429]);
  });

  test('a request that a later limit refuses, and that charge lets off too, is given back once', async () => {
    const later = hourly(0, { name: 'later', skip: { paths: ['/open'] } });
    const app = await serve([hourly(2, { charge: (status) => status < 400 }), later]);
    expect(await statuses(app, '/open', '/', '/open', '/open')).toEqual([200, 429, 200, 429]);
  });

  test('a reset leaves the other limits on the same store alone', async () => {
    const store = new MemoryRateLimitStore();
    const logins = hourly(5, { name: 'logins', store });
    const app = await serve([hourly(1, { store }), logins], ({ request }) => logins.reset(request));
    expect(await statuses(app, '/', '/')).toEqual([200, 429]);
  });

  test("a login that has reset the count does not also pay for somebody else's guess", async () => {
    const [wasReset, guessed] = [deferred(), deferred()];
    const logins = hourly(1, { charge: (status) => status >= 400 });
    const app = await serve([logins], async ({ request, req, status }) => {
      if (req.url !== '/right') return void status(401);
      await logins.reset(request);
      wasReset.resolve();
      await guessed.promise;
    });
    const login = app.get('/right');
    await wasReset.promise;
    expect(await statuses(app, '/wrong')).toEqual([401]);
    guessed.resolve();
    expect([(await login).status, ...verdict(await app.get('/wrong'))]).toEqual([200, 429, 'rate_limited']);
  });
});

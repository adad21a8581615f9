import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';
import { listen } from '../support/http.js';

onEveryFramework(({ isKoa, Framework, handler, rateLimit }) => {
  /** Gives the statuses of requests with these values of X-Forwarded-For, under a limit of one for each address. */
  async function behindProxy(hops, forwarded) {
    const app = isKoa
      ? new Framework({ proxy: true, maxIpsCount: hops === true ? 0 : hops })
      : new Framework().set('trust proxy', hops);
    app.use(rateLimit({ limit: 1, windowMs: 60_000 })).use(handler(() => ({})));
    const server = await listen(isKoa ? app.callback() : app);
    const statuses = [];
    for (const value of forwarded) statuses.push((await server.get('/', { 'x-forwarded-for': value })).status);
    return statuses;
  }

  test.each([
    [
      ['203.0.113.2:5000', '203.0.113.2:5001', '203.0.113.2', '::ffff:203.0.113.2', '[::ffff:cb00:7102]:80'],
      '203.0.113.3:5000',
    ],
    [
      ['[2001:db8::1]:5000', '[2001:DB8::2]', '2001:db8:0:0:1:2:3:4:5001', '2001:db8::1.2.3.4', '2001:db8::3%eth0'],
      '2001:db8:0:1::1',
    ],
    [['unknown', '_hidden1', '_hidden2'], '203.0.113.2'],
    [['1.1.1.1, 203.0.113.2', '2.2.2.2, 203.0.113.2'], '1.1.1.1'],
  ])('%j are one caller, and %s is another', async (same, other) => {
    const faults = recordFaults();
    expect(await behindProxy(1, [...same, other])).toEqual([200, ...Array(same.length - 1).fill(429), 200]);
    expect(faults).toEqual([]);
  });

  test('an app that trusts every hop is warned once', async () => {
    const faults = recordFaults();
    await behindProxy(true, ['1.1.1.1', '2.2.2.2']);
    expect(faults).toMatchObject([{ message: expect.stringContaining(isKoa ? 'maxIpsCount' : 'trust proxy') }]);
    expect(console.error).toHaveBeenCalledTimes(1);
  });
});

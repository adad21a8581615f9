import { CircuitBreaker, markOutcome } from 'gatepack';
import { ClientResponse } from 'gatepack/client';
import { describe, expect, test, vi } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { failure, origin } from '../support/origin.js';
import { eventually, manualTimeout, never, sleep } from '../support/time.js';

const ALL = ['open', 'timeout', 'error'];
const CASES = [
  [undefined, [false, false, true]],
  [['timeout'], [true, false, false]],
  [['error'], [false, true, false]],
  [ALL, [true, true, true]],
];

describe('execute', () => {
  test.each(CASES)(
    'with fallbackOn %j, a timeout, a throw and the open circuit are covered: %j',
    async (fallbackOn, covered) => {
      const faults = recordFaults();
      const breaker = new CircuitBreaker({ failureThreshold: 2 });
      const down = new Error('down');
      const results = [];
      for (const work of [never, () => Promise.reject(down), never]) {
        const options = { timeoutMs: 10, fallbackOn, fallback: (error) => [true, error.code ?? error] };
        results.push(await breaker.execute(work, options).catch((error) => [false, error.code ?? error]));
      }
      expect(results).toEqual(['timeout', down, 'circuit_open'].map((error, index) => [covered[index], error]));
      expect(faults.map((fault) => fault.cause ?? fault.code)).toEqual(
        ['timeout', down].filter((_, index) => covered[index]),
      );
    },
  );

  test('an error that is no failure, and a cancellation, still reach the caller', async () => {
    const breaker = new CircuitBreaker({ countCancellations: true });
    const options = { fallbackOn: ALL, fallback: () => 'cached' };
    const declined = markOutcome(new Error('Declined.'), 'success');
    await expect(breaker.execute(() => Promise.reject(declined), options)).rejects.toBe(declined);
    const controller = new AbortController();
    const call = breaker.execute(never, { ...options, signal: controller.signal });
    controller.abort('left');
    await expect(call).rejects.toBe('left');
  });
});

describe('the client', () => {
  const fallback = async (error) => sleep(20, ClientResponse.from({ json: error.code }));
  const codeOf = (call) =>
    call.then(
      async (response) => [true, await response.json()],
      (error) => [false, error.code],
    );

  test.each(CASES)(
    'with fallbackOn %j, a timeout, a 500 and the open circuit are covered: %j',
    async (fallbackOn, covered) => {
      const faults = recordFaults();
      const server = await origin('hang', 500);
      const client = server.client({ retry: false, breaker: { failureThreshold: 2 }, fallback, fallbackOn });
      const limit = manualTimeout();
      const hanging = codeOf(client.get('/', { timeoutMs: limit.ms }));
      await eventually(() => expect(server.seen).toHaveLength(1));
      limit.expire();
      const results = [await hanging, await codeOf(client.get('/')), await codeOf(client.get('/'))];
      const codes = ['timeout', 'http_status', 'circuit_open'];
      expect(results).toEqual(codes.map((code, index) => [covered[index], code]));
      expect(faults.map(({ code }) => code)).toEqual(codes.slice(0, 2).filter((_, index) => covered[index]));
    },
  );

  test.each([
    ['reset', {}, true],
    ['reset', { breaker: false }, true],
    [503, { breaker: false }, true],
    [404, {}, false],
    [429, {}, false],
    [429, { breaker: { count429: true } }, true],
    [500, { breaker: { classify: () => 'success' } }, false],
  ])('an answer of %s under %j is covered: %s', async (answer, options, covered) => {
    recordFaults();
    const client = (await origin(answer)).client({ fallback, fallbackOn: ALL, ...options });
    expect((await codeOf(client.get('/')))[0]).toBe(covered);
  });

  test("a status that is not thrown is returned, and a fallback's own status does not call it again", async () => {
    recordFaults();
    const unavailable = vi.fn(() => ClientResponse.from({ status: 503 }));
    const options = { retry: false, breaker: { failureThreshold: 2 }, fallback: unavailable, fallbackOn: ALL };
    const client = (await origin(500)).client(options);
    expect((await client.get('/', { throwHttpErrors: false })).status).toBe(500);
    for (const _ of ['failed', 'open']) expect((await failure(client.get('/'))).response.status).toBe(503);
    expect(unavailable).toHaveBeenCalledTimes(2);
  });
});

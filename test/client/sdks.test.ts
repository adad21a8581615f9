import { Octokit } from '@octokit/core';
import { CircuitBreaker } from 'gatepack';
import { sdkFetch } from 'gatepack/client';
import OpenAI from 'openai';
import Stripe from 'stripe';
import { describe, expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { failure, json, origin } from '../support/origin.js';
import { eventually } from '../support/time.js';

/** Each makes one call of a real SDK to a local server. */
const SDKS = {
  openai: ({ url }, fetch, { timeout, signal, retries = 0 } = {}) =>
    new OpenAI({ apiKey: 'test', baseURL: url, fetch, timeout, maxRetries: retries }).chat.completions.create(
      { model: 'a', messages: [] },
      { signal },
    ),
  stripe: ({ port }, fetch, { timeout, retries = 0 } = {}) =>
    new Stripe('sk_test', {
      host: '127.0.0.1',
      port,
      protocol: 'http',
      httpClient: Stripe.createFetchHttpClient(fetch),
      timeout,
      maxNetworkRetries: retries,
      telemetry: false,
    }).customers.create({ name: 'Ann' }),
  octokit: ({ url }, fetch, { timeout, signal = timeout && AbortSignal.timeout(timeout) } = {}) =>
    new Octokit({ baseUrl: url, request: { fetch, signal } })
      .request('POST /gists', { public: false })
      .then(({ data }) => data),
};

describe.each(Object.entries(SDKS))('%s', (name, call) => {
  test('a call works, and the SDK keeps its own retries and its own error', async () => {
    expect(await call(await origin(json({ id: 'one' })), sdkFetch())).toMatchObject({ id: 'one' });
    for (const status of [429, 500]) {
      const answer = json({ message: 'No.', error: { message: 'No.' } }, status, {
        'retry-after-ms': '1',
        'stripe-should-retry': 'true',
      });
      const server = await origin(answer);
      const error = await failure(call(server, sdkFetch(), { retries: 1 }));
      expect([error.status ?? error.statusCode, server.seen.length]).toEqual([status, name === 'octokit' ? 1 : 2]);
      expect(error.message).toContain('No.');
    }
  });

  test("the SDK's timeouts open the circuit", async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 1 });
    await failure(call(await origin('hang'), sdkFetch({ breaker }), { timeout: 200 }));
    await eventually(() => expect(breaker.state).toBe('open'), 1000);
  });

  test.skipIf(name === 'stripe')("its caller's cancellation does not", async () => {
    const [breaker, controller] = [new CircuitBreaker({ failureThreshold: 1 }), new AbortController()];
    const server = await origin(
      () => void (name === 'openai' ? setTimeout(() => controller.abort()) : controller.abort()),
    );
    await failure(call(server, sdkFetch({ breaker }), { signal: controller.signal }));
    await eventually(() => expect(server.seen[0].closed).toBe(true));
    expect(breaker.state).toBe('closed');
  });

  onEveryFramework(({ serve, circuitBreaker }) => {
    test.each([true, false])(
      "an open circuit reaches the route's caller as a 503 (problemHandler: %s)",
      async (problems) => {
        const [breaker, route, server] = [new CircuitBreaker(), new CircuitBreaker(), await origin()];
        breaker.forceOpen();
        const app = await serve([circuitBreaker(route)], () => call(server, sdkFetch({ breaker })), { problems });
        expect(await app.get()).toMatchObject({ status: 503, headers: { 'retry-after': '30' } });
        expect([server.seen.length, route.counts.totalFailures]).toEqual([0, 0]);
      },
    );
  });
});

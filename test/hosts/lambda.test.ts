import { once } from 'node:events';
import { gzipSync } from 'node:zlib';
import serverlessExpress from '@codegenie/serverless-express';
import { CircuitBreaker, issueKey, MemoryKeyStore } from 'gatepack';
import serverlessHttp from 'serverless-http';
import { describe, expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { never } from '../support/time.js';

const store = new MemoryKeyStore();
const { key } = await issueKey(store, { name: 'ci', companyId: 'acme' });

const ADAPTERS = [
  ['serverless-express', (app) => serverlessExpress({ app })],
  ['serverless-http', serverlessHttp],
];

/** An event from an API Gateway HTTP API. */
const eventFor = (body, headers) => ({
  version: '2.0',
  rawPath: '/orders',
  rawQueryString: '',
  headers: { 'content-type': 'application/json', 'x-api-key': key, ...headers },
  requestContext: { http: { method: 'POST', path: '/orders', sourceIp: '203.0.113.2' } },
  body: Buffer.from(body).toString('base64'),
  isBase64Encoded: true,
});

onEveryFramework(({ build, handler, pack }) => {
  describe.each(ADAPTERS)('under %s', (_, adapt) => {
    function lambda(stack, handle = ({ body }) => body) {
      const run = adapt(build([...stack, handler(handle)]).listener);
      return async (body = '{"sku":"tea"}', headers = {}) => {
        const answer = await run(eventFor(body, headers), {});
        return [answer.statusCode, JSON.parse(answer.body)];
      };
    }

    test('the whole pack serves one call after another', async () => {
      const breaker = new CircuitBreaker();
      const call = lambda([
        pack.requestContext(),
        pack.apiKeyAuth(store),
        pack.rateLimit({ limit: 100, windowMs: 60_000 }),
        pack.concurrencyLimit({ max: 2 }),
        pack.validateInput({ schema: { type: 'object', required: ['sku'] }, maxBodyBytes: 100 }),
        pack.circuitBreaker(breaker),
      ]);
      for (let i = 0; i < 4; i++) expect(await call()).toEqual([200, { sku: 'tea' }]);
      expect(await call(gzipSync('{"sku":"é"}'), { 'content-encoding': 'gzip' })).toEqual([200, { sku: 'é' }]);
      for (const [status, body, headers] of [
        [422, '{}'],
        [422, ''],
        [400, '{'],
        [413, ' '.repeat(100_000)],
        [401, '{}', { 'x-api-key': 'junk' }],
      ]) {
        expect((await call(body, headers))[0]).toBe(status);
      }
      expect((await call())[0]).toBe(200);
      expect(breaker.counts.totalSuccesses).toBe(6);
    });

    test('a queued call gets the slot when the one before it has been answered', async () => {
      const call = lambda([pack.concurrencyLimit({ max: 1, maxQueue: 2, queueTimeoutMs: 2000 })], () => ({}));
      expect(await Promise.all([call(), call(), call()])).toEqual(Array(3).fill([200, {}]));
    });

    test('a timeout is a 504, aborts the signal and frees the slot', async () => {
      const aborted = [];
      const call = lambda(
        [pack.concurrencyLimit({ max: 1 }), pack.circuitBreaker(new CircuitBreaker(), { timeoutMs: 10 })],
        ({ request }) => never(aborted.push(once(pack.getSignal(request), 'abort'))),
      );
      expect([(await call())[0], (await call())[0]]).toEqual([504, 504]);
      expect(await Promise.all(aborted)).toHaveLength(2);
    });
  });
});

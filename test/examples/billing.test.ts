import express from 'express';
import { issueKey, MemoryKeyStore, MemoryUsageStore } from 'gatepack';
import { apiKeyAuth, quota } from 'gatepack/express';
import Stripe from 'stripe';
import { afterEach, expect, test, vi } from 'vitest';
import { reportUsage } from '../../examples/billing/stripe.js';
import { listen } from '../support/http.js';

const HOUR_MS = 3_600_000;
const END = Date.UTC(2030, 1, 15);
const goTo = (hoursAfterEnd) => vi.setSystemTime(END + hoursAfterEnd * HOUR_MS);
afterEach(() => vi.useRealTimers());

/** Each company makes three calls in the period that ends at END. The mock forgets an identifier after 24 hours. */
async function setUp(customers) {
  goTo(-48);
  const [companies, usage] = [new MemoryKeyStore(), new MemoryUsageStore()];
  const meter = quota({ name: 'calls', limit: 100, period: 'month', anchor: 'company', store: usage });
  const api = await listen(express().use(apiKeyAuth(companies), meter, (_req, res) => res.json({})));
  const call = async (companyId) =>
    api.get('/', { 'x-api-key': (await issueKey(companies, { name: 'a', companyId })).key });
  for (const [companyId, stripe] of Object.entries(customers)) {
    await companies.setCompany(companyId, { billingAnchor: new Date('2029-01-15'), metadata: { stripe } });
    for (let count = 0; count < 3; count++) await call(companyId);
  }

  const mock = { events: [], afterStoring: () => {} };
  const server = await listen(
    express().post('/v1/billing/meter_events', express.urlencoded({ extended: true }), ({ body }, res) => {
      const refuse = (message) => res.status(400).json({ error: { type: 'invalid_request_error', message } });
      if (body.identifier.length > 100 || body.payload.stripe_customer_id === 'bad') return refuse('Invalid event.');
      if (mock.events.some(({ identifier, at }) => identifier === body.identifier && Date.now() - at < 24 * HOUR_MS))
        return refuse(`An event already exists with identifier ${body.identifier}.`);
      mock.events.push({ ...body, at: Date.now() });
      mock.afterStoring(res);
      if (!res.headersSent) res.json(body);
    }),
  );
  const stripe = new Stripe('sk_test_mock', {
    host: '127.0.0.1',
    port: server.port,
    protocol: 'http',
    maxNetworkRetries: 0,
  });
  const run = async () =>
    (await reportUsage({ stripe, companies, usage, name: 'calls', eventName: 'api_calls' })).map(
      ({ result }) => result,
    );
  return { mock, run, call };
}

test('a period is billed once it has closed, and once only, however long the job goes on running', async () => {
  const { mock, run, call } = await setUp({ acme: 'cus_1' });
  expect(await run()).toEqual([]);
  goTo(0.01);
  await call('acme');
  expect(await run()).toEqual([]);
  goTo(0.1);
  expect([await run(), await run()]).toEqual([['sent'], ['already_sent']]);
  for (let hour = 1; hour < 50; hour++) {
    goTo(hour);
    await run();
  }
  expect(mock.events).toMatchObject([
    {
      event_name: 'api_calls',
      timestamp: String(END / 1000 - 1),
      payload: { stripe_customer_id: 'cus_1', value: '3' },
    },
  ]);
});

test('a job that is retried after a lost answer does not bill twice', async () => {
  const { mock, run } = await setUp({ acme: 'cus_1' });
  goTo(1);
  mock.afterStoring = (res) => res.status(502).json({ error: { message: 'Bad gateway.' } });
  expect([await run(), await run(), mock.events.length]).toEqual([['failed'], ['already_sent'], 1]);
});

test('any other 400 is a failure, which holds up no other company', async () => {
  const { mock, run } = await setUp({ acme: 'bad', free: undefined, ['long'.repeat(30)]: 'cus_2', next: 'cus_3' });
  goTo(1);
  expect(await run()).toEqual(['failed', 'no_customer', 'sent', 'sent']);
  expect(mock.events.map(({ payload }) => payload.stripe_customer_id)).toEqual(['cus_2', 'cus_3']);
});

test('a run that outlasts the window sends no more', async () => {
  const { mock, run } = await setUp({ acme: 'cus_1', globex: 'cus_2' });
  goTo(22);
  mock.afterStoring = () => goTo(25);
  expect([await run(), mock.events.length]).toEqual([['sent', 'failed'], 1]);
});

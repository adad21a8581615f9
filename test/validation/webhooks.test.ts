import { createHmac, timingSafeEqual } from 'node:crypto';
import { sign, verify } from '@octokit/webhooks-methods';
import { Webhook } from 'standardwebhooks';
import Stripe from 'stripe';
import { expect, test, vi } from 'vitest';
import { samplesUnder } from '../package/samples.js';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';

const secret = `whsec_${Buffer.from('a secret that both sides know').toString('base64')}`;
const stripe = new Stripe('sk_test_unused');
const JSON_BODY = '{ "id": "é" }';
const now = () => Math.floor(Date.now() / 1000);

/** For each recipe of the manual: a body, what the handler should see, and the sender's headers for it. */
const SENDERS = {
  Stripe: [
    JSON_BODY,
    { id: 'é' },
    (payload) => ({ 'stripe-signature': stripe.webhooks.generateTestHeaderString({ payload, secret }) }),
  ],
  GitHub: [JSON_BODY, { id: 'é' }, async (body) => ({ 'x-hub-signature-256': await sign(secret, body) })],
  'Standard Webhooks': [
    JSON_BODY,
    { id: 'é' },
    (body, at = now()) => ({
      'webhook-id': 'm1',
      'webhook-timestamp': at,
      'webhook-signature': new Webhook(secret).sign('m1', new Date(at * 1000), body),
    }),
  ],
  Slack: [
    'command=%2Fdeploy&text=a+b',
    { command: '/deploy', text: 'a b' },
    (body, at = now()) => ({
      'content-type': 'application/x-www-form-urlencoded',
      'x-slack-request-timestamp': at,
      'x-slack-signature': `v0=${createHmac('sha256', secret).update(`v0:${at}:${body}`).digest('hex')}`,
    }),
  ],
};

onEveryFramework(({ serve, validateInput, jsonParser }) => {
  test.each(Object.keys(SENDERS))("the manual's recipe for %s", async (name) => {
    const [body, value, headersFor] = SENDERS[name];
    const scope = { validateInput, secret, stripe, verify, Webhook, createHmac, timingSafeEqual };
    const code = samplesUnder('webhooks.md', name)[0].replace(/^import .*$/gm, '');
    const app = await serve([new Function(...Object.keys(scope), `${code}; return signed;`)(...Object.values(scope))]);
    const headers = await headersFor(body);
    expect((await app.post(body, headers)).json.body).toEqual(value);
    for (const answer of [
      await app.post(`${body} `, headers),
      await app.post('{ not even JSON', headers),
      await app.post(undefined, headers),
      await app.post(body, { 'content-type': headers['content-type'] ?? 'application/json' }),
    ])
      expect(verdict(answer)).toEqual([401, 'signature_invalid']);
  });

  test('only true passes, and a verify that throws is an error of the app', async () => {
    const status = async (check) => (await (await serve([validateInput({ verify: check })])).post('1')).status;
    expect([await status(async () => true), await status(() => 'yes'), await status(() => {})]).toEqual([
      200, 401, 401,
    ]);
    expect(await status(() => Promise.reject(new Error('The vault is down.')))).toBe(500);
  });

  test('it sees the bytes behind another validateInput, and fails closed where they are gone', async () => {
    const check = vi.fn(() => true);
    await (await serve([validateInput(), validateInput({ verify: check })])).post('[ 1 ]');
    expect(`${check.mock.calls[0][0]}`).toBe('[ 1 ]');
    const app = await serve([jsonParser(), validateInput({ verify: check })]);
    expect([(await app.post('[1]')).status, app.errors[0].code]).toEqual([500, 'invalid_setup']);
    expect(() => validateInput({ verify: check, streamContentTypes: ['text/csv'] })).toThrow('streamContentTypes');
  });

  test.each(['bigint', 'string'])(
    'a 64-bit id is given as a %s, and judged as the integer that it is',
    async (form) => {
      const judge = async (id, text, before = []) => {
        const input = validateInput({ unsafeIntegers: form, schema: { properties: { id } } });
        const app = await serve([...before, input], ({ body }) => [typeof body.id, `${body.id}`]);
        const { status, json } = await app.post(`{"id":${text}}`);
        return status === 200 ? json : status;
      };
      const big = 2n ** 60n;
      const integer = { type: 'integer' };
      expect(await judge(integer, big + 1n)).toEqual([form, `${big + 1n}`]);
      expect(await judge(integer, big + 1n, [validateInput({ unsafeIntegers: 'round' })])).toEqual([
        form,
        `${big + 1n}`,
      ]);
      expect(await judge(integer, 5)).toEqual(['number', '5']);
      expect(await judge(integer, `"${big}"`)).toBe(422);
      for (const [schema, good, bad] of [
        [{ maximum: 2 ** 60 }, big, big + 1n],
        [{ exclusiveMinimum: 2 ** 60 }, big + 1n, big],
        [{ minimum: -(2 ** 60) }, -big, -big - 1n],
        [{ exclusiveMaximum: -(2 ** 60) }, -big - 1n, -big + 1n],
        [{ maximum: 2 ** 63 }, 2n ** 63n - 1n, 2n ** 63n],
        [{ enum: [2 ** 60] }, big, big + 1n],
        [{ multipleOf: 2 }, big + 2n, big + 1n],
        [{ uniqueItems: true }, `[${big},${big + 1n}]`, `[${big + 1n},${big + 1n}]`],
      ])
        expect([await judge(schema, good), await judge(schema, bad)], JSON.stringify(schema)).toEqual([
          expect.any(Array),
          422,
        ]);
    },
  );
});

import { CircuitBreaker } from 'gatepack';
import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { deferred } from '../support/time.js';

function openBreaker() {
  const breaker = new CircuitBreaker();
  breaker.forceOpen();
  return breaker;
}

onEveryFramework(({ serve, isKoa, circuitBreaker, apiKeyAuth }) => {
  /** Writes to Node's response itself. */
  const raw = (write) => (first, res) => void write(isKoa ? Object.assign(first, { respond: false }).res : res);

  test('a fallback or an onReject that sends nothing ends in the problem document, and is reported', async () => {
    const faults = recordFaults();
    const tooLate = deferred();
    const apps = await Promise.all([
      serve([circuitBreaker(openBreaker(), { fallback: () => ({ cached: true }) })]),
      serve([circuitBreaker(openBreaker(), { fallback: raw((res) => tooLate.resolve(res.setHeader('ETag', '"a"'))) })]),
      serve([apiKeyAuth({ findByHash() {} }, { onReject: async () => 'No.' })]),
    ]);
    const answers = await Promise.all(apps.map((app) => app.get()));
    expect(answers.map(verdict)).toEqual([
      [503, 'circuit_open'],
      [503, 'circuit_open'],
      [401, 'api_key_missing'],
    ]);
    expect(answers[1].headers.etag).toBeUndefined();
    expect(faults.map(({ message }) => /^\w+ sent no answer/.exec(message)[0]).sort()).toEqual([
      'fallback sent no answer',
      'fallback sent no answer',
      'onReject sent no answer',
    ]);
    (await tooLate.promise).writeHead(200).end('This throws nothing.');
  });

  test('a fallback may answer from a callback', async () => {
    const fallback = raw((res) => setTimeout(() => res.writeHead(200).end('cached'), 50));
    expect(await (await serve([circuitBreaker(openBreaker(), { fallback })])).get()).toMatchObject({
      status: 200,
      text: 'cached',
    });
  });
});

import { createSocket } from 'node:dgram';
import { hasSubscribers } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { CircuitBreaker, subscribe } from 'gatepack';
import { expect, onTestFinished, test, vi } from 'vitest';
import { sendToStatsd } from '../../examples/statsd.js';
import { events } from '../../src/core/events.js';
import { closing } from '../support/needs.js';
import { origin } from '../support/origin.js';
import { eventually } from '../support/time.js';

test('with no subscriber nothing is published, and one that throws fails no call', async () => {
  vi.spyOn(console, 'error').mockImplementation(() => {});
  const api = (await origin(503, 200)).client({ cache: true, maxConcurrent: 1 });
  const publish = vi.spyOn(events, 'publish');
  await api.get('/');
  expect(publish).not.toHaveBeenCalled();
  publish.mockRestore();

  const broken = vi.fn(() => JSON.parse('{'));
  const stop = subscribe(broken);
  expect((await api.get('/')).status).toBe(200);
  stop();
  expect([broken.mock.calls.length > 0, hasSubscribers('gatepack')]).toEqual([true, false]);
});

test('the StatsD example samples calls, sends every change of state, and keeps a name to one metric', async () => {
  const server = closing(createSocket('udp4').bind(0, '127.0.0.1'));
  await once(server, 'listening');
  const received = [];
  server.on('message', (message) => received.push(String(message)));
  const draws = [0.1, 0.9, 0.9];
  onTestFinished(sendToStatsd({ port: server.address().port, sampleRate: 0.25, random: () => draws.shift() }));
  const breaker = new CircuitBreaker({ name: 'pay:1|c\nx', failureThreshold: 2 });
  breaker.recordFailure();
  breaker.recordFailure();
  await eventually(() =>
    expect(received).toEqual([
      'gatepack.breaker.pay_1_c_x.failure:1|c|@0.25',
      'gatepack.breaker.pay_1_c_x.became_open:1|c',
    ]),
  );
});

import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { expect, onTestFinished, test } from 'vitest';
import { listenForBoth } from '../../examples/gateway/server.js';
import { runExample } from '../support/example.js';
import { send } from '../support/http.js';
import { closing, databaseUrl, newPool, newSchema, withPostgres } from '../support/needs.js';
import { json, origin } from '../support/origin.js';
import { eventually, sleep } from '../support/time.js';

const { GatewayService } = grpc.loadPackageDefinition(loadSync('examples/gateway/proto/gateway/v1/gateway.proto'))
  .gateway.v1;

/** `invoke` gives the message, or the name of the gRPC status. */
async function startGateway(env) {
  const gateway = await runExample(['examples/gateway/start.ts'], env, /unavailable\./);
  const client = closing(
    new GatewayService(new URL(gateway.url).host, grpc.credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 }),
  );
  const invoke = (name) =>
    new Promise((resolve) =>
      client.invokeCustom({ name }, (error, reply) => resolve(reply?.message ?? grpc.status[error.code])),
    );
  return Object.assign(gateway, { client, invoke });
}

test('with its own downstream it serves gRPC, Connect and /healthz, and shuts down cleanly', async () => {
  const { invoke, url, stop } = await startGateway();
  // The first call loads the HTTP client. Eight that all waited for that could time out together, and open the circuit.
  await invoke('first');
  const names = ['Ada', undefined, 'unauthorized', 'forbidden', 'notfound', 'conflict', 'ratelimit', 'unavailable'];
  expect(await Promise.all(names.map(invoke))).toEqual([
    'Hello, Ada!',
    'Hello, World!',
    'UNAUTHENTICATED',
    'PERMISSION_DENIED',
    'NOT_FOUND',
    'ALREADY_EXISTS',
    'RESOURCE_EXHAUSTED',
    'UNAVAILABLE',
  ]);
  const connect = {
    method: 'POST',
    path: '/gateway.v1.GatewayService/InvokeCustom',
    headers: { 'content-type': 'application/json' },
    body: '{}',
  };
  expect((await send(url, connect)).json).toEqual({ message: 'Hello, World!' });
  expect((await send(url, { path: '/healthz' })).status).toBe(200);
  expect(await stop()).toBe(0);
}, 60_000);

test('statuses map to codes, some after one retry; cancellations are ignored, and five failures open the circuit', async () => {
  const downstream = await origin(() => {
    const { name } = JSON.parse(downstream.seen.at(-1).body);
    return Number(name) || (name === 'hang' ? 'hang' : json({ message: 'hi' }));
  });
  const gateway = await startGateway({ CUSTOM_LANG_BASE_URL: downstream.url });
  const { invoke, client } = gateway;
  const outcome = async (name) => {
    const before = downstream.seen.length;
    return [await invoke(name), downstream.seen.length - before];
  };
  for (const [name, ...expected] of [
    ['400', 'INVALID_ARGUMENT', 1],
    ['418', 'UNKNOWN', 1],
    ['429', 'RESOURCE_EXHAUSTED', 2],
    ['500', 'INTERNAL', 1],
    ['502', 'UNAVAILABLE', 2],
    ['504', 'DEADLINE_EXCEEDED', 2],
    ['hang', 'DEADLINE_EXCEEDED', 2],
  ]) {
    expect(await outcome(name)).toEqual(expected);
    expect(await invoke('fine')).toBe('hi');
  }
  for (let i = 0; i < 6; i++) {
    const before = downstream.seen.length;
    const call = client.invokeCustom({ name: 'hang' }, () => {});
    await eventually(() => expect(downstream.seen).toHaveLength(before + 1));
    call.cancel();
    await eventually(() => expect(downstream.seen.at(-1).closed).toBe(true));
  }
  expect(await invoke('fine')).toBe('hi');
  // The counts are cleared every ten seconds, which may fall within the first five.
  for (let i = 0; i < 9; i++) await invoke('500');
  expect(await outcome('fine')).toEqual(['UNAVAILABLE', 0]);
  await eventually(() => expect(gateway.output).toMatch(/The circuit \S+ went from closed to open/));
  expect(gateway.output.match(/Retrying POST \/invoke in \d+ ms/g)).toHaveLength(4);
}, 60_000);

/** A server that reads each request and never answers, with one limit short and the other out of reach. */
async function neverAnswering(limits) {
  const server = await listenForBoth((req) => req.resume(), 0, { readMs: 600_000, writeMs: 600_000, ...limits });
  onTestFinished(() => server.close());
  return server.url;
}

/** Sends the text, and gives all that arrives until the server closes the connection. */
async function untilClosed(url, text) {
  const socket = net.connect(Number(new URL(url).port), '127.0.0.1');
  socket.write(text);
  return Buffer.concat(await socket.toArray()).toString();
}

function openStream(url) {
  const session = http2.connect(url);
  onTestFinished(() => session.destroy());
  return session.request({ ':method': 'POST' }).resume();
}

test('the read limit ends a silent connection and an unfinished request, and spares one that has arrived', async () => {
  const url = await neverAnswering({ readMs: 500 });
  const whole = openStream(url).end('{}');
  const texts = ['', 'POST / HTTP/1.1\r\n', 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{'];
  const answers = await Promise.all(texts.map((text) => untilClosed(url, text)));
  expect(answers).toEqual(['', expect.stringContaining(' 408 '), expect.stringContaining(' 408 ')]);
  await once(openStream(url), 'close');
  expect(whole.closed).toBe(false);
  whole.close();
}, 10_000);

test('the write limit ends a request that gets no answer, on both protocols', async () => {
  const url = await neverAnswering({ writeMs: 200 });
  expect(await untilClosed(url, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n')).toBe('');
  await once(openStream(url).end('{}'), 'close');
}, 10_000);

test('on shutdown it finishes the call that is under way, and flushes its traces and metrics', async () => {
  const [collector, downstream] = [await origin(json({})), await origin(() => sleep(300, json({ message: 'late' })))];
  const env = {
    CUSTOM_LANG_BASE_URL: downstream.url,
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_SERVICE_NAME: 'front-door',
  };
  const { invoke, stop } = await startGateway(env);
  const call = invoke('a');
  await eventually(() => expect(downstream.seen).toHaveLength(1));
  expect(await Promise.all([call, stop()])).toEqual(['late', 0]);
  const exported = Object.fromEntries(collector.seen.map(({ url, body }) => [url, body]));
  for (const text of [
    'front-door',
    'GatewayService/InvokeCustom',
    downstream.seen[0].headers.traceparent.split('-')[2],
  ])
    expect(exported['/v1/traces']).toContain(text);
  expect(exported['/v1/metrics']).toContain('http.client.request.duration');
}, 60_000);

withPostgres('with a database', () => {
  test('each invocation is written in a span before the reply, and a failed write is logged and fails no call', async () => {
    const [pool, schema] = [newPool(), newSchema()];
    await pool.query(`CREATE SCHEMA ${schema}`);
    const collector = await origin(json({}));
    const gateway = await startGateway({
      DATABASE_URL: databaseUrl,
      PGOPTIONS: `-c search_path=${schema}`,
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: collector.url,
    });
    await gateway.invoke("O'Neil");
    await gateway.invoke('forbidden');
    expect(
      (await pool.query(`SELECT name, result_message, success, created_at FROM ${schema}.invocations ORDER BY id`))
        .rows,
    ).toEqual([
      { name: "O'Neil", result_message: "Hello, O'Neil!", success: true, created_at: expect.any(Date) },
      {
        name: 'forbidden',
        result_message: 'the downstream answered 403',
        success: false,
        created_at: expect.any(Date),
      },
    ]);
    await pool.query(`DROP TABLE ${schema}.invocations`);
    expect(await gateway.invoke('Ada')).toBe('Hello, Ada!');
    expect([await gateway.stop(), gateway.output]).toEqual([0, expect.stringContaining('The journal failed')]);
    const spans = collector.seen
      .flatMap(({ body }) => JSON.parse(body).resourceSpans)
      .flatMap(({ scopeSpans }) => scopeSpans)
      .flatMap(({ spans }) => spans);
    const parentOf = (span) => spans.find(({ spanId }) => spanId === span.parentSpanId)?.name;
    const writes = spans.filter(({ name }) => name === 'INSERT invocations');
    expect(writes.map(parentOf)).toEqual(Array(3).fill('gateway.v1.GatewayService/InvokeCustom'));
    expect(writes.map(({ status }) => status.code)).toEqual([0, 0, 2]);
  }, 60_000);
});

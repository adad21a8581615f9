import http from 'node:http';
import { pipeline } from 'node:stream';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { ApolloServer } from '@apollo/server';
import { expressMiddleware } from '@as-integrations/express5';
import express from 'express';
import { CircuitBreaker } from 'gatepack';
import * as pack from 'gatepack/express';
import { createProxyMiddleware } from 'http-proxy-middleware';
import { pinoHttp } from 'pino-http';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../support/http.js';
import { runSample } from '../support/run-sample.js';
import { eventually } from '../support/time.js';

const json = { 'content-type': 'application/json' };

test('Apollo Server answers a GET and a POST behind validateInput and a breaker', async () => {
  const apollo = new ApolloServer({ typeDefs: 'type Query { a: Int }', resolvers: { Query: { a: () => 1 } } });
  await apollo.start();
  onTestFinished(() => apollo.stop());
  const [app, breaker] = [express(), new CircuitBreaker({ failureThreshold: 1 })];
  await runSample('recipes.md', 'Apollo Server', { ...pack, app, breaker, apollo, expressMiddleware });
  const url = new URL('/graphql', (await listen(app)).url);
  for (const headers of [json, { 'apollo-require-preflight': '1' }])
    expect(await (await fetch(`${url}?query={a}`, { headers })).json()).toEqual({ data: { a: 1 } });
  const posted = await fetch(url, { method: 'POST', headers: json, body: '{"query":"{a}"}' });
  expect(await posted.json()).toEqual({ data: { a: 1 } });
  expect([(await fetch(url, { method: 'POST' })).status, breaker.state]).toEqual([400, 'closed']);
});

test.each([0, 1])('recipe %i for a proxy forwards a plain, a compressed and a chunked body', async (index) => {
  const upstream = await listen(async (req, res) => res.end(`${req.headers['content-encoding']} ${await text(req)}`));
  const app = express();
  const scope = { ...pack, app, http, pipeline, createProxyMiddleware, target: new URL(upstream.url).origin };
  await runSample('recipes.md', 'A proxy behind validateInput', { ...scope, schema: { type: 'object' } }, index);
  const url = new URL('/orders', (await listen(app)).url);
  const post = (body, more) => fetch(url, { method: 'POST', body, headers: { ...json, ...more }, duplex: 'half' });
  const body = '{ "a": "é" }';
  for (const sent of [[body], [gzipSync(body), { 'content-encoding': 'gzip' }], [new Blob([body]).stream()]])
    expect(await (await post(...sent)).text()).toBe(`undefined ${body}`);
  expect((await post('[]')).ok).toBe(false);
});

test('the recipe for pino-http keeps credentials out of the log', async () => {
  const lines = [];
  const app = express();
  const toLines = (options) => pinoHttp(options, { write: (line) => lines.push(line) });
  await runSample('recipes.md', 'Keys in request logs', { app, pinoHttp: toLines });
  const headers = { 'X-API-Key': 'hush', Authorization: 'hush', Cookie: 'hush', 'X-Other': 'shown' };
  await fetch((await listen(app)).url, { headers });
  await eventually(() => expect(`${lines}`).toContain('shown'));
  expect(`${lines}`).not.toContain('hush');
});

import { PassThrough } from 'node:stream';
import { MemoryKeyStore } from 'gatepack';
import { describe, expect, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { listen } from '../support/http.js';
import { apiOf, jsonBody, object } from '../support/openapi.js';

onEveryFramework(({ Framework, isKoa, serve, validateOpenApi, apiKeyAuth }) => {
  describe.each(['report', 'reject'])('responses: %s', (mode) => {
    async function start(onExpress, onKoa, responses = { 200: jsonBody(object({})), 202: {} }) {
      const reports = [];
      const api = await apiOf({ '/': { get: { responses } } });
      const app = new Framework();
      if (isKoa) app.silent = true;
      else app.set('env', 'test');
      app.use(validateOpenApi(api, { responses: mode, onError: ({ message }) => reports.push(message) }));
      app.use(isKoa ? onKoa : (_req, res, next) => onExpress(res, next));
      const { url } = await listen(isKoa ? app.callback() : app);
      return { reports, ask: (init) => fetch(url, init) };
    }
    const withStatus = (status) => [(res) => res.sendStatus(status), (ctx) => Object.assign(ctx, { status })];
    const emptyJson = [(res) => res.json(undefined), (ctx) => Object.assign(ctx, { type: 'json', body: '' })];
    const noType = [(res) => res.end(), (ctx) => Object.assign(ctx, { body: null, status: 200 })];
    const crash = () => {
      throw new Error('crash');
    };

    test.each([
      ['empty JSON', emptyJson, 200, 'body is missing'],
      ['no body', noType, 200, 'body is missing'],
      ['a bare 404', withStatus(404), 404, 'a status that'],
      ['a bare 204', withStatus(204), 204, 'a status that'],
    ])('%s is reported once', async (_name, handlers, status, fault) => {
      const { ask, reports } = await start(...handlers);
      expect((await ask()).status).toBe(mode === 'reject' ? 500 : status);
      expect(reports).toEqual([expect.stringContaining(fault)]);
    });

    test.each([
      ['a described status', withStatus(202), 202],
      ['a 304', withStatus(304), 304],
      ['HEAD', emptyJson, 200, { method: 'HEAD' }],
      ["the framework's error page", [crash, crash], 500],
      ["the framework's 404", [(_res, next) => next(), () => {}], 404],
    ])('%s is not reported', async (_name, handlers, status, init) => {
      const { ask, reports } = await start(...handlers);
      expect([(await ask(init)).status, reports]).toEqual([status, []]);
    });

    test('a refusal of ours below the guard is not reported, whatever its form', async () => {
      const onError = vi.fn();
      const api = await apiOf({ '/': { get: { responses: { 200: {} } } } });
      const onReject = isKoa ? (ctx) => Object.assign(ctx, { status: 400 }) : (_req, res) => res.sendStatus(400);
      const below = apiKeyAuth(new MemoryKeyStore(), { onReject });
      const app = await serve([validateOpenApi(api, { responses: mode, onError }), below]);
      expect([(await app.get()).status, onError.mock.calls]).toEqual([400, []]);
    });

    test('a stream with an undescribed status is reported, and not held', async () => {
      const body = new PassThrough();
      const { ask, reports } = await start(
        (res) => body.pipe(res.status(201).type('text')),
        (ctx) => Object.assign(ctx, { status: 201, type: 'text', body }),
      );
      body.write('first');
      const answer = await ask();
      await vi.waitFor(() => expect(reports).toHaveLength(1));
      body.end();
      expect([answer.status, await answer.text()]).toEqual([201, 'first']);
    });
  });
});

import { deepStrictEqual } from 'node:assert';
import { writeFileSync } from 'node:fs';
import { serve } from './support.mjs';

const PATHS = {
  async config() {
    const { loadConfig } = await import('gatepack/config');
    writeFileSync('settings.yaml', 'client: { timeout: 5s }');
    deepStrictEqual((await loadConfig('settings.yaml', { env: {} })).client.timeoutMs, 5000);
  },
  async openapi() {
    const { loadOpenApi } = await import('gatepack/openapi');
    writeFileSync(
      'api.yaml',
      `openapi: 3.1.0
info: { title: Orders, version: '1' }
paths:
  /orders:
    get:
      parameters: [{ name: day, in: query, schema: { type: string, format: date } }]
      responses: { 200: { description: The orders. } }`,
    );
    const api = await loadOpenApi('api.yaml');
    const [{ default: Koa }, { validateOpenApi }] = [await import('koa'), await import('gatepack/koa')];
    const app = new Koa().use(validateOpenApi(api)).use((ctx) => Object.assign(ctx, { body: [] }));
    const { url } = await serve(app.callback());
    const statusFor = async (day) => (await fetch(`${url}/orders?day=${day}`)).status;
    deepStrictEqual([await statusFor('2024-02-29'), await statusFor('never')], [200, 422]);
  },
};
await PATHS[process.argv[2]]();

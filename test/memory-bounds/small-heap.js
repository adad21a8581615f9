// A server for a test to start with a small heap. It prints its port.
import express from 'express';
import { CachedKeyStore } from 'gatepack';
import { apiKeyAuth, validateInput } from 'gatepack/express';

const auth = apiKeyAuth(new CachedKeyStore({ findByHash: async () => undefined }));
const schema = { type: 'array', items: { type: 'object', required: [...'abcdefghij'] } };

const app = express();
app.post('/', validateInput({ schema }), (_req, res) => res.json({}));
app.post('/roomy', validateInput({ maxBodyBytes: 4_000_000 }), (_req, res) => res.json({}));

// A million requests over HTTP would take minutes, so these go straight to the middleware.
app.get('/junk-keys', async (_req, res) => {
  const codes = {};
  const refuse = (key) =>
    new Promise((resolve) => {
      const answer = { getHeaderNames: () => [], setHeader() {}, end: (text) => resolve(JSON.parse(text).code) };
      auth({ headers: { 'x-api-key': key }, complete: true }, answer, () => resolve('admitted'));
    });
  for (let start = 0; start < 1_000_000; start += 100) {
    const batch = Array.from({ length: 100 }, (_, index) => refuse(`junk-${start + index}`));
    for (const code of await Promise.all(batch)) codes[code] = (codes[code] ?? 0) + 1;
  }
  globalThis.gc();
  res.json({ codes, heapMiB: process.memoryUsage().heapUsed / 2 ** 20 });
});

app.get('/dropped-schemas', (_req, res) => {
  const heapAfter = (count) => {
    // The same text each time, since V8 caches compiled code by its source.
    for (let made = 0; made < count; made++) validateInput({ schema: structuredClone(schema) });
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  };
  const before = heapAfter(500);
  res.json({ bytesEach: (heapAfter(1000) - before) / 1000 });
});

app.get('/peak', (_req, res) => res.json(process.resourceUsage().maxRSS / 1024));
const server = app.listen(0, '127.0.0.1', () => console.log(server.address().port));

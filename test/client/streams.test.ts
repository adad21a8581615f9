import zlib from 'node:zlib';
import { sdkFetch } from 'gatepack/client';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, origin } from '../support/origin.js';
import { deferred, sleep } from '../support/time.js';

/** A response whose chunks the test sends, under a clock that the test moves. */
async function liveOrigin() {
  const started = deferred();
  const server = await origin((_req, res) =>
    started.resolve(res.writeHead(200, { 'content-type': 'text/event-stream' })),
  );
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  return { ...server, started: started.promise };
}

/** Gives how many of six chunks, 20 s apart, arrive, and what then ends a silence of 40 s. */
async function follow(server, call) {
  const res = await server.started;
  res.flushHeaders();
  const chunks = (await call).body[Symbol.asyncIterator]();
  let count = 0;
  try {
    for (; count < 6; count++) {
      await vi.advanceTimersByTimeAsync(20_000);
      await chunks.next(res.write('x'));
    }
    await vi.advanceTimersByTimeAsync(40_000);
    await chunks.next(res.end());
    return [count, 'ended'];
  } catch (error) {
    return [count, error.code];
  }
}

test.each([
  [{}, [6, 'timeout']],
  [{ cache: true }, [6, 'timeout']],
  [{ timeoutMs: 50_000 }, [2, 'timeout']],
  [{ timeoutMs: Infinity }, [6, 'ended']],
  [{ idleTimeoutMs: 10_000 }, [0, 'timeout']],
  [{ idleTimeoutMs: 50_000 }, [6, 'ended']],
])('a stream under %j: %j', async (options, expected) => {
  const server = await liveOrigin();
  expect(await follow(server, server.client(options).fetch('/'))).toEqual(expected);
});

test('sdkFetch puts no limit on a slow answer or on its stream', async () => {
  const server = await liveOrigin();
  const call = sdkFetch()(server.url, { method: 'POST' });
  await server.started.then(() => vi.advanceTimersByTimeAsync(120_000));
  expect([await follow(server, call), server.seen.length]).toEqual([[6, 'ended'], 1]);
});

test('idleTimeoutMs ends a buffered body that stalls, and does not blame a slow reader', async () => {
  const stalled = await origin((_req, res) => void res.write('x'));
  expect((await failure(stalled.client({ retry: false }).get('/', { idleTimeoutMs: 30 }))).code).toBe('timeout');
  const large = await origin([200, {}, Buffer.alloc(4_000_000)]);
  const response = await large.client({ idleTimeoutMs: 200 }).get('/', { stream: true });
  await sleep(400);
  expect(await response.bytes()).toHaveLength(4_000_000);
});

describe('codings', () => {
  test.runIf(zlib.zstdCompressSync)('zstd is decoded, in one frame or several', async () => {
    const frames = ['[1,', '2]'].map((part) => zlib.zstdCompressSync(part));
    const { client } = await origin(
      (_req, res) => void res.setHeader('content-encoding', 'zstd').end(Buffer.concat(frames)),
    );
    expect(await (await client().get('/')).json()).toEqual([1, 2]);
    const whole = await origin([200, { 'content-encoding': 'zstd' }, zlib.zstdCompressSync('[1,2]')]);
    for (const transport of ['undici', 'fetch'])
      expect(await (await whole.client({ transport }).fetch('/')).json()).toEqual([1, 2]);
  });

  test.skipIf(zlib.zstdCompressSync)('without zstd in Node, the error names it', async () => {
    const { client } = await origin([200, { 'content-encoding': 'zstd' }, 'bytes']);
    expect(await failure(client().get('/'))).toMatchObject({
      code: 'invalid_response',
      message: expect.stringContaining('zstd'),
    });
  });

  test('with decompress: false a body stays as it was sent, in the cache too', async () => {
    const packed = zlib.gzipSync('[1]');
    const server = await origin([200, { 'content-encoding': 'gzip', 'cache-control': 'max-age=60' }, packed]);
    const api = server.client({ cache: true });
    const raw = await api.extend({ decompress: false }).get('/');
    expect([await raw.bytes(), raw.headers['content-encoding'], server.seen[0].headers['accept-encoding']]).toEqual([
      packed,
      'gzip',
      undefined,
    ]);
    expect((await failure(raw.json())).message).toContain('"gzip", has not been decoded');
    expect(await (await api.get('/')).json()).toEqual([1]);
  });
});

test('json and schema ask for JSON, unless the call or the client says otherwise', async () => {
  const server = await origin([200, {}, '{}']);
  await server.client().post('/', { json: {} });
  await server.client().get('/', { schema: { type: 'object' } });
  await server.client({ headers: { Accept: 'a/b' } }).post('/', { json: {} });
  await server.client().post('/', { json: {}, headers: { Accept: undefined } });
  expect(server.seen.map(({ headers }) => headers.accept?.split(',')[0])).toEqual([
    'application/json',
    'application/json',
    'a/b',
    undefined,
  ]);
});

import { once } from 'node:events';
import { gzipSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { head, verdict } from '../support/http.js';
import { deferred, eventually, sleep } from '../support/time.js';

const MIB = 1024 * 1024;
const upload = (headers) => head('POST /', { 'content-type': 'application/json', ...headers });
const write = (socket, data) => new Promise((resolve) => socket.write(data, resolve));

onEveryFramework(({ serve, step, validateInput, apiKeyAuth }) => {
  test('the limit is exact: by declared length, while streaming and after decompression', async () => {
    const app = await serve([validateInput({ maxBodyBytes: 100 })]);
    for (const [size, expected] of [
      [100, [200, undefined]],
      [101, [413, 'body_too_large']],
    ]) {
      const body = '1'.padEnd(size);
      expect(verdict(await app.post(body))).toEqual(expected);
      expect(verdict(await app.post([body.slice(0, 50), body.slice(50)]))).toEqual(expected);
      expect(verdict(await app.post(gzipSync(body), { 'content-encoding': 'gzip' }))).toEqual(expected);
    }
  });

  test('a declared length is refused before any of the body is sent', async () => {
    const socket = await (await serve([validateInput()])).connect();
    socket.write(upload({ 'content-length': 10 ** 12 }));
    await eventually(() => expect(socket.received).toMatch(/^HTTP\/1.1 413 .*connection: close.*1048576 bytes/is));
  });

  test.each(['keep-alive', 'close'])(
    'a sender that writes all before it reads gets its answer (%s)',
    async (connection) => {
      for (const [gate, status] of [
        [validateInput(), 413],
        [apiKeyAuth({ findByHash() {} }), 401],
      ]) {
        const socket = await (await serve([gate])).connect({ allowHalfOpen: true });
        socket.pause().write(upload({ connection, 'content-length': 12 * MIB }));
        expect(await write(socket, Buffer.alloc(12 * MIB))).toBeFalsy();
        await once(socket.resume(), 'end');
        expect(socket.received).toContain(`HTTP/1.1 ${status}`);
      }
    },
  );

  test('fetch gets its 413 in the middle of a large upload', async () => {
    const app = await serve([validateInput()]);
    const headers = { 'content-type': 'application/json' };
    const answer = await fetch(app.url, { method: 'POST', headers, body: Buffer.alloc(48 * MIB) });
    expect((await answer.json()).code).toBe('body_too_large');
  });

  test('an endless body is answered, and cut off within a bound', async () => {
    const socket = await (await serve([validateInput()])).connect({ allowHalfOpen: true });
    const chunk = Buffer.from(`${MIB.toString(16)}\r\n${' '.repeat(MIB)}\r\n`);
    socket.write(upload({ 'transfer-encoding': 'chunked' }));
    let sent = 0;
    while (sent < 200 && !(await write(socket, chunk))) sent++;
    expect(socket.received).toContain('HTTP/1.1 413');
    expect(sent).toBeLessThan(100);
  });

  test('a small refused body leaves the connection fit for the next request', async () => {
    const socket = await (await serve([validateInput({ maxBodyBytes: 2 })])).connect();
    socket.write(`${upload({ 'content-length': 3 })}[1]${upload({ 'content-length': 2 })}[]`);
    await eventually(() => expect(socket.received).toMatch(/HTTP\/1.1 413.*HTTP\/1.1 200/s));
  });

  test('a stalled upload is a 408, and its connection is closed', async () => {
    const socket = await (await serve([validateInput({ bodyTimeoutMs: 30 })])).connect();
    socket.write(`${upload({ 'content-length': 10 })}[1,`);
    await once(socket, 'end');
    expect(socket.received).toMatch(/^HTTP\/1.1 408 .*"body_timeout"/s);
  });

  test.each(['destroy', 'resetAndDestroy'])(
    'a client that leaves mid-upload (%s) ends the request quietly',
    async (leave) => {
      const [arrived, closed] = [deferred(), deferred()];
      const handler = vi.fn();
      const watch = step(({ res }) => arrived.resolve(res.on('close', closed.resolve)));
      const app = await serve([watch, validateInput()], handler);
      const socket = await app.connect();
      socket.write(`${upload({ 'content-length': 10 })}12`);
      const res = await arrived.promise;
      socket[leave]();
      await closed.promise;
      await eventually(() => expect(res.statusCode).toBe(499));
      expect(handler).not.toHaveBeenCalled();
      expect(app.errors).toEqual([]);
    },
  );

  test('a body that arrived before the check began is still read', async () => {
    const app = await serve([step(({ req }) => sleep(20, req.pause())), validateInput()]);
    expect((await app.post('[1]')).json.body).toEqual([1]);
  });

  test('on a server that passes checkContinue to the app, only an acceptable body is invited', async () => {
    const app = await serve([validateInput({ maxBodyBytes: 2 })]);
    app.server.on('checkContinue', (req, res) => app.server.emit('request', req, res));
    const [small, large] = [await app.connect(), await app.connect()];
    small.write(upload({ expect: '100-continue', 'content-length': 2 }));
    large.write(upload({ expect: '100-continue', 'content-length': 3 }));
    await eventually(() => expect(small.received).toBe('HTTP/1.1 100 Continue\r\n\r\n'));
    small.write('[]');
    await eventually(() => expect(small.received).toContain('200 OK'));
    await eventually(() => expect(large.received).toMatch(/^HTTP\/1.1 413/));
  });
});

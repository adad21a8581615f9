import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { BreakerRegistry, CircuitBreaker, markOutcome, TimeoutError } from 'gatepack';
import { expect, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { head, verdict } from '../support/http.js';
import { deferred, eventually, fakeClock, never, sleep } from '../support/time.js';

const byPath = ({ req, status }) => void status(Number(req.url.slice(1)));
const tally = ({ counts }) => [counts.totalSuccesses, counts.totalFailures];

function halfOpen(options) {
  const clock = fakeClock();
  const breaker = new CircuitBreaker({ failureThreshold: 1, successThreshold: 1, clock, ...options });
  breaker.recordFailure();
  clock.advance(30_000);
  return { breaker, clock };
}

onEveryFramework(({ serve, step, rejecter, circuitBreaker, validateInput, apiKeyAuth, getSignal }) => {
  test('failures open the circuit, Retry-After counts down, and probes close it', async () => {
    const clock = fakeClock();
    const breaker = new CircuitBreaker({ name: 'db.internal', clock });
    const handler = vi.fn(byPath);
    const app = await serve([circuitBreaker(breaker)], handler);
    for (let i = 0; i < 5; i++) expect((await app.get('/502')).status).toBe(502);

    for (const [elapsed, left] of [
      [0, '30'],
      [10_500, '20'],
      [19_499, '1'],
    ]) {
      clock.advance(elapsed);
      const answer = await app.get('/200');
      expect(verdict(answer)).toEqual([503, 'circuit_open']);
      expect(answer.headers).toMatchObject({ 'retry-after': left, 'cache-control': 'no-store' });
      expect(answer.text).not.toContain('db.internal');
    }
    expect(handler).toHaveBeenCalledTimes(5);
    clock.advance(1);
    await app.get('/200');
    expect(breaker.state).toBe('half-open');
    await app.get('/200');
    expect(breaker.state).toBe('closed');
  });

  test("a throw is a failure, and the handler's own 4xx a success, thrown or not", async () => {
    const breaker = new CircuitBreaker();
    const app = await serve([circuitBreaker(breaker)], (c) => {
      if (c.req.url === '/404') return byPath(c);
      throw Object.assign(new Error('no'), c.req.url === '/409' && { status: 409 });
    });
    for (const path of ['/404', '/409', '/throw']) await app.get(path);
    expect(tally(breaker)).toEqual([2, 1]);
  });

  test('a request can be skipped, or have a time limit of its own', async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 1 });
    const guard = circuitBreaker(breaker, {
      skip: { paths: ['/health'] },
      timeoutMs: ({ headers }) => Number(headers.limit),
    });
    const app = await serve([guard], () => sleep(40));
    const statuses = [];
    for (const [path, limit] of [
      ['/', 9999],
      ['/', 'x'],
      ['/', 5],
      ['/', 9999],
      ['/health', 5],
    ])
      statuses.push((await app.get(path, { limit })).status);
    expect(statuses).toEqual([200, 500, 504, 503, 200]);
  });

  test('isFailure chooses the statuses that count', async () => {
    const breaker = new CircuitBreaker();
    const app = await serve([circuitBreaker(breaker, { isFailure: (status) => status === 429 })], byPath);
    for (const path of ['/429', '/500', '/200']) await app.get(path);
    expect(tally(breaker)).toEqual([2, 1]);
  });

  test("the pack's own refusals are ignored", async () => {
    const breaker = new CircuitBreaker();
    const inner = new CircuitBreaker();
    inner.forceOpen();
    const failing = apiKeyAuth(
      { findByHash: () => Promise.reject(new Error('down')) },
      { optional: true, onError() {} },
    );
    const app = await serve([circuitBreaker(breaker), failing, validateInput(), circuitBreaker(inner)]);
    const answers = [await app.post('{'), await app.get('/', { 'x-api-key': 'k' }), await app.get()];
    expect(answers.map((answer) => answer.json.code)).toEqual([
      'invalid_json',
      'key_store_unavailable',
      'circuit_open',
    ]);
    expect(tally(breaker)).toEqual([0, 0]);
  });

  test.each([false, true])(
    "marked errors and other circuits' refusals count as they say (problemHandler: %s)",
    async (problems) => {
      const breaker = new CircuitBreaker();
      const inner = new CircuitBreaker();
      inner.forceOpen();
      const handler = ({ req }) =>
        req.url === '/' ? inner.execute(never) : Promise.reject(markOutcome(new Error('no'), 'success'));
      const app = await serve([circuitBreaker(breaker)], handler, { problems });
      expect([(await app.get()).status, (await app.get('/marked')).status]).toEqual([503, 500]);
      expect(tally(breaker)).toEqual([1, 0]);
    },
  );

  test('half-open admits one probe and refuses the rest at once', async () => {
    const { breaker } = halfOpen();
    const gate = deferred();
    const handler = vi.fn(() => gate.promise);
    const app = await serve([circuitBreaker(breaker)], handler);
    const probe = app.get();
    await eventually(() => expect(handler).toHaveBeenCalled());
    expect(await app.get()).toMatchObject({ status: 503, headers: { 'retry-after': '1' } });
    gate.resolve();
    expect((await probe).status).toBe(200);
    expect(breaker.state).toBe('closed');
  });

  test('a fallback replaces the body, and can serve a 200', async () => {
    const breaker = new CircuitBreaker();
    breaker.forceOpen();
    const fallback = rejecter(({ req, status }, error) => {
      if (req.url === '/cached') status(200);
      return { instead: error.code };
    });
    const app = await serve([circuitBreaker(breaker, { fallback })]);
    expect(await app.get()).toMatchObject({
      status: 503,
      json: { instead: 'circuit_open' },
      headers: { 'retry-after': '30' },
    });
    expect(await app.get('/cached')).toMatchObject({ status: 200, json: { instead: 'circuit_open' } });
  });

  test('a timeout is a 504 and a failure, aborts the signal, and a late answer harms nothing', async () => {
    const breaker = new CircuitBreaker();
    const late = deferred();
    const app = await serve([circuitBreaker(breaker, { timeoutMs: 20 })], async ({ request, res }) => {
      res.setHeader('Content-Encoding', 'gzip').setHeader('Content-Length', 5);
      const signal = getSignal(request);
      await once(signal, 'abort');
      setTimeout(() => {
        res.setHeader('a', 'b').writeHead(200).write('late');
        res.end('late', () => late.resolve([signal.reason.code, res.statusCode]));
      });
      return { late: true };
    });
    const answer = await app.get();
    expect(verdict(answer)).toEqual([504, 'timeout']);
    expect(answer.headers['content-encoding']).toBeUndefined();
    expect(await late.promise).toEqual(['timeout', 504]);
    expect(tally(breaker)).toEqual([0, 1]);
    expect(app.errors).toEqual([]);
  });

  test('a signal asked for after the 504 is already aborted, and a late error is still heard', async () => {
    const answered = deferred();
    const app = await serve([circuitBreaker(new CircuitBreaker(), { timeoutMs: 10 })], async ({ request }) => {
      await answered.promise;
      throw new Error(`aborted: ${getSignal(request).aborted}`);
    });
    expect(await app.get()).toMatchObject({ status: 504, headers: { connection: 'close' } });
    answered.resolve();
    await eventually(() => expect(app.errors).toMatchObject([{ message: 'aborted: true' }]));
  });

  test('behind a head that is out already, the route runs and counts for nothing', async () => {
    const { breaker } = halfOpen();
    const flush = step(({ res }) => res.writeHead(200).flushHeaders());
    const app = await serve([flush, circuitBreaker(breaker, { timeoutMs: 10 })], async ({ res }) => {
      await sleep(40);
      res.end('done');
      await never();
    });
    expect(await app.get()).toMatchObject({ status: 200, text: 'done' });
    expect(breaker.state).toBe('half-open');
    expect(breaker.tryAcquire()).toBeDefined();
  });

  test('a refusal behind a head that is out already cuts the answer off', async () => {
    const open = new CircuitBreaker({ failureThreshold: 1 });
    open.recordFailure();
    const handler = vi.fn();
    for (const guard of [circuitBreaker(open), apiKeyAuth({ findByHash: () => undefined })]) {
      const app = await serve([step(({ res }) => res.writeHead(200).flushHeaders()), guard], handler);
      await expect(app.get()).rejects.toThrow(/aborted|hang up|reset|closed/i);
    }
    expect(handler).not.toHaveBeenCalled();
  });

  test("another breaker's refusal does not stop the route from probing, though they share a name", async () => {
    const [{ breaker }, { breaker: other }] = [halfOpen(), halfOpen()];
    other.tryAcquire();
    const app = await serve([circuitBreaker(breaker)], ({ req }) => (req.url === '/other' ? other.execute(never) : {}));
    expect((await app.get('/other')).status).toBe(503);
    await app.get();
    expect(breaker.state).toBe('closed');
  });

  test('a long stream holds no probe and meets no timeout', async () => {
    const { breaker } = halfOpen();
    const stream = new PassThrough();
    const app = await serve([circuitBreaker(breaker, { timeoutMs: 50 })], () => stream);
    const answer = app.get();
    await eventually(() => expect(breaker.state).toBe('closed'));
    await sleep(100);
    stream.end('done');
    expect(await answer).toMatchObject({ status: 200, text: 'done' });
  });

  test.each([
    [9999, 'half-open'],
    [10_000, 'open'],
  ])('a client that leaves a probe after %i ms leaves the circuit %s', async (elapsed, state) => {
    const { breaker, clock } = halfOpen();
    const started = deferred();
    const app = await serve([circuitBreaker(breaker)], ({ request }) => never(started.resolve(getSignal(request))));
    const socket = await app.connect();
    socket.write(head('GET /'));
    const signal = await started.promise;
    clock.advance(elapsed);
    socket.destroy();
    await once(signal, 'abort');
    expect(signal.reason.code).toBe('client_gone');
    expect(breaker.state).toBe(state);
    expect(breaker.tryAcquire() !== undefined).toBe(state === 'half-open');
  });

  test('a client that left before the guard ran takes no probe', async () => {
    const { breaker } = halfOpen();
    const arrived = deferred();
    const handler = vi.fn(never);
    const app = await serve(
      [step(({ res }) => once(res, 'close', arrived.resolve(res))), circuitBreaker(breaker)],
      handler,
    );
    const socket = await app.connect();
    socket.write(head('GET /'));
    const res = await arrived.promise;
    socket.destroy();
    await eventually(() => expect(res.statusCode).toBe(499));
    expect(handler).not.toHaveBeenCalled();
    expect(breaker.tryAcquire()).toBeDefined();
  });

  test('pipelined requests give their probes back when the client leaves', async () => {
    const { breaker } = halfOpen({ maxProbes: 2 });
    const signals = [];
    const app = await serve([circuitBreaker(breaker)], ({ request }) => never(signals.push(getSignal(request))));
    const socket = await app.connect();
    socket.write(head('GET /').repeat(2));
    await eventually(() => expect(signals).toHaveLength(2));
    socket.destroy();
    await eventually(() => expect(signals.map((signal) => signal.aborted)).toEqual([true, true]));
    expect([breaker.tryAcquire(), breaker.tryAcquire()]).not.toContain(undefined);
  });

  test('a slow upload cannot open the circuit, nor start the handler after its 504', async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 1 });
    const handler = vi.fn();
    const app = await serve([circuitBreaker(breaker, { timeoutMs: 20 }), validateInput()], handler);
    const socket = await app.connect({ allowHalfOpen: true });
    socket.write(`${head('POST /', { 'content-type': 'application/json', 'content-length': 2 })}[`);
    await eventually(() => expect(socket.received).toContain('504'));
    await once(socket.end(']'), 'close');
    await sleep(20);
    expect(handler).not.toHaveBeenCalled();
    expect(breaker.state).toBe('closed');
  });

  test('a signal does not abort after a normal answer', async () => {
    const closed = deferred();
    const app = await serve([circuitBreaker(new CircuitBreaker())], ({ request, res }) => {
      const signal = getSignal(request);
      res.on('close', () => closed.resolve(signal.aborted));
    });
    await app.get();
    expect(await closed.promise).toBe(false);
  });

  test('a function gives a breaker for each tenant', async () => {
    const registry = new BreakerRegistry({ defaults: { failureThreshold: 1 } });
    const app = await serve([circuitBreaker(({ headers }) => registry.getOrCreate(headers.tenant))], byPath);
    await app.get('/500', { tenant: 'a' });
    expect((await app.get('/200', { tenant: 'a' })).status).toBe(503);
    expect((await app.get('/200', { tenant: 'b' })).status).toBe(200);
    expect((await (await serve([circuitBreaker(() => undefined)])).get()).status).toBe(500);
  });

  test('a breaker that the handler uses too still recovers', async () => {
    const { breaker } = halfOpen();
    const app = await serve([circuitBreaker(breaker)], () => breaker.execute(() => ({})));
    expect([(await app.get()).status, (await app.get()).status, breaker.state]).toEqual([503, 200, 'closed']);
  });

  test('a check that outlasts the 504 does not start the handler', async () => {
    const [row, handler] = [deferred(), vi.fn()];
    const app = await serve(
      [circuitBreaker(new CircuitBreaker(), { timeoutMs: 10 }), apiKeyAuth({ findByHash: () => row.promise })],
      handler,
    );
    expect((await app.get('/', { 'x-api-key': 'k' })).status).toBe(504);
    await sleep(10, row.resolve({ companyId: 'acme' }));
    expect(handler).not.toHaveBeenCalled();
  });

  test("an upload that stalls in the handler's own reader cannot open the circuit", async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 1 });
    const socket = await (
      await serve([circuitBreaker(breaker, { timeoutMs: 20 })], ({ req }) => never(req.resume()))
    ).connect();
    socket.write(head('POST /', { 'content-length': 2 }));
    await eventually(() => expect(socket.received).toContain('504'));
    expect(breaker.state).toBe('closed');
  });

  test('a stream that is piped after the 504 is destroyed', async () => {
    const late = new PassThrough();
    const handler = ({ request, res }) => once(getSignal(request), 'abort').then(() => never(late.pipe(res)));
    await (await serve([circuitBreaker(new CircuitBreaker(), { timeoutMs: 10 })], handler)).get();
    await eventually(() => expect(late.destroyed).toBe(true));
  });

  test('a fallback can read the body', async () => {
    const breaker = new CircuitBreaker();
    breaker.forceOpen();
    const fallback = rejecter(({ req }) => sleep(10).then(async () => ({ queued: await text(req) })));
    expect((await (await serve([circuitBreaker(breaker, { fallback })])).post('order')).json).toEqual({
      queued: 'order',
    });
  });

  test.each([
    [false, false],
    [true, false],
    [false, true],
  ])('a thrown error counts as it does in execute (deadlines: %s, cancellations: %s)', async (deadlines, cancels) => {
    const timeout = new DOMException('Too slow.', 'TimeoutError');
    for (const [error, counted] of [
      [new TimeoutError('It', 1), deadlines],
      [timeout, deadlines],
      [Object.assign(new Error('Aborted.', { cause: timeout }), { name: 'AbortError' }), deadlines],
      [new DOMException('Aborted.', 'AbortError'), cancels],
      [new Error('Broken.'), true],
    ]) {
      const [onRoute, inExecute] = [1, 2].map(
        () => new CircuitBreaker({ countDeadlines: deadlines, countCancellations: cancels }),
      );
      await (await serve([circuitBreaker(onRoute)], () => Promise.reject(error), { problems: true })).get();
      await inExecute.execute(() => Promise.reject(error)).catch(() => {});
      expect([tally(onRoute), tally(inExecute)]).toEqual(Array(2).fill([0, Number(counted)]));
    }
  });
});

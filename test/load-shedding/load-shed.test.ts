import { CircuitBreaker, subscribe } from 'gatepack';
import { expect, onTestFinished, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { head, verdict } from '../support/http.js';
import { deferred, eventually } from '../support/time.js';

/** The control law is tested in the simulation. These hold the 24 places that a cold start has before its brake. */
const COLD_START = 24;

function watchLoad(name) {
  const load = {};
  onTestFinished(subscribe((event) => event.type === 'load_shed' && event.name === name && Object.assign(load, event)));
  return load;
}

onEveryFramework(({ name, serve, loadShed, circuitBreaker, validateInput }) => {
  test('a burst at a cold start is served whole', async () => {
    const gate = deferred();
    const handler = vi.fn(() => gate.promise);
    const shed = loadShed();
    const app = await serve([shed, shed], handler);
    const answers = Promise.all(Array.from({ length: 100 }, () => app.get()));
    await eventually(() => expect(handler).toHaveBeenCalledTimes(100));
    gate.resolve();
    expect(new Set((await answers).map(({ status }) => status))).toEqual(new Set([200]));
  });

  /** Fills the places, and stops the clock of the brake, which then holds for as long as the test likes. */
  async function full(options, before = []) {
    const [gate, load] = [deferred(), watchLoad(name)];
    const now = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    const handler = vi.fn(({ req }) => req.url === '/' && gate.promise);
    const app = await serve([...before, loadShed({ name, ...options })], handler);
    const held = Promise.all(Array.from({ length: COLD_START }, () => app.get()));
    await eventually(() => expect(load.active).toBe(COLD_START));
    const advance = (ms) => now.mockReturnValue(performance.now() + ms);
    return { app, load, handler, advance, release: () => gate.resolve() ?? held };
  }

  test('a refusal is a 503 with a jittered Retry-After, which no breaker counts', async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 1 });
    const { app, load, advance, release } = await full({ maxWaitMs: 10, skip: { paths: ['/health'] } }, [
      circuitBreaker(breaker),
    ]);
    const waiting = Promise.all(Array.from({ length: 30 }, () => app.get()));
    await eventually(() => expect(load.queued).toBe(30));
    expect((await app.get('/health')).status).toBe(200);
    advance(20);
    const refusals = await waiting;
    expect(refusals.map(verdict)).toEqual(Array(30).fill([503, 'overloaded']));
    expect(new Set(refusals.map(({ headers }) => headers['retry-after'])).size).toBeGreaterThan(1);
    await release();
    expect([breaker.state, load.active]).toEqual(['closed', 0]);
  });

  test('a higher priority starts first, and a request whose client has left never does', async () => {
    const { app, load, handler, release } = await full({
      priority: (_tenant, request) => Number(request.headers.rank ?? 0),
    });
    const leaver = await app.connect();
    leaver.write(head('GET /left', { rank: 9 }));
    const answers = [app.get('/low'), app.get('/high', { rank: 1 })];
    await eventually(() => expect(load.queued).toBe(3));
    leaver.destroy();
    await eventually(() => expect(load.queued).toBe(2));
    await Promise.all([release(), ...answers]);
    expect(handler.mock.calls.slice(COLD_START).map(([{ req }]) => req.url)).toEqual(['/high', '/low']);
  });

  test('an open stream and a slow upload hold no place', async () => {
    const load = watchLoad(name);
    const app = await serve([loadShed({ name }), validateInput()], ({ request, res }) => {
      request.respond = false;
      res.writeHead(200).write('open');
      return new Promise(() => {});
    });
    const [streaming, uploading] = [await app.connect(), await app.connect()];
    uploading.write(head('POST /', { 'content-type': 'application/json', 'content-length': 9 }));
    streaming.write(head('GET /'));
    await eventually(() => expect([streaming.received.includes('open'), load.active]).toEqual([true, 0]));
  });
});

import { CircuitBreaker, subscribe } from 'gatepack';
import { expect, onTestFinished, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { fakeClock } from '../support/time.js';

onEveryFramework(({ serve, step, isKoa, idempotency, circuitBreaker }) => {
  const post = (app, key, path = '/') => app.send({ method: 'POST', path, headers: { 'idempotency-key': key } });
  const replayed = ({ status, headers }) => [status, headers['idempotent-replayed']];

  test('a replay is neither a failure nor a success to a breaker above', async () => {
    const breaker = new CircuitBreaker({ failureThreshold: 2 });
    const app = await serve([circuitBreaker(breaker), idempotency()], ({ req, status }) => {
      status(req.url === '/broken' ? 500 : 201);
    });
    await post(app, 'good');
    await post(app, 'bad', '/broken');
    expect([...replayed(await post(app, 'bad', '/broken')), breaker.state]).toEqual([500, 'true', 'closed']);
    expect(replayed(await post(app, 'good'))).toEqual([201, 'true']);
    await post(app, 'worse', '/broken');
    expect(breaker.state).toBe('open');
  });

  test('a slow replay is no failure either', async () => {
    const clock = fakeClock();
    const breaker = new CircuitBreaker({ failureThreshold: 1, slowCallMs: 100, clock });
    const app = await serve([circuitBreaker(breaker), step(() => clock.advance(200)), idempotency()]);
    await post(app, 'k1');
    expect([...replayed(await post(app, 'k1')), breaker.state]).toEqual([200, 'true', 'closed']);
  });

  test.runIf(isKoa)('on a replay, a middleware above is given the body that the handler left', async () => {
    const seen = [];
    const envelope = async (ctx, next) => {
      await next();
      seen.push(ctx.body);
      ctx.body = { data: ctx.body };
    };
    const app = await serve([envelope, idempotency()], () => ({ id: 1 }));
    await post(app, 'k1');
    expect(replayed(await post(app, 'k1'))).toEqual([200, 'true']);
    expect(seen).toEqual([{ id: 1 }, { id: 1 }]);
  });

  test('a keep option that throws is reported, and the handler does not run again', async () => {
    const faults = [];
    onTestFinished(subscribe((event) => event.type === 'fault' && faults.push(event.error.cause.message)));
    vi.spyOn(console, 'error').mockImplementation(() => {});
    const handler = vi.fn();
    const keep = () => {
      throw new Error('Broken.');
    };
    const app = await serve([idempotency({ keep })], handler);
    await post(app, 'k1');
    expect(replayed(await post(app, 'k1'))).toEqual([200, 'true']);
    expect(handler).toHaveBeenCalledOnce();
    expect(faults).toEqual(['Broken.']);
  });
});

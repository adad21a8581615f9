import { CircuitBreaker, GatepackError } from 'gatepack';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { never, sleep } from '../support/time.js';

onEveryFramework(({ serve }) => {
  const throwing = (error) => serve([], () => Promise.reject(error), { problems: true });

  test.each([false, true])(
    'an open circuit that escapes a handler is a 503 with Retry-After (handler: %s)',
    async (problems) => {
      const breaker = new CircuitBreaker();
      breaker.forceOpen();
      const answer = await (await serve([], () => breaker.execute(never), { problems })).get();
      expect(verdict(answer)).toEqual([503, problems ? 'circuit_open' : undefined]);
      expect(answer.headers['retry-after']).toBe('30');
    },
  );

  test('an unknown error is a 500 that tells the app everything and the caller nothing', async () => {
    const error = Object.assign(new Error('password hunter2'), { headers: { 'set-cookie': 'a=b' } });
    const app = await throwing(error);
    const answer = await app.get();
    expect(verdict(answer)).toEqual([500, 'internal_server_error']);
    expect(answer.text).not.toContain('hunter2');
    expect(answer.headers['set-cookie']).toBeUndefined();
    expect(app.errors).toEqual([error]);
  });

  test('an error made for a response keeps its status, message and headers', async () => {
    const app = await throwing(
      Object.assign(new Error('Use PUT'), { status: 405, expose: true, headers: { allow: 'PUT' } }),
    );
    expect(await app.get()).toMatchObject({
      status: 405,
      headers: { allow: 'PUT' },
      json: { code: 'method_not_allowed', detail: 'Use PUT' },
    });
    expect(app.errors).toEqual([]);
  });

  test('an error after the head breaks the connection', async () => {
    const handler = async ({ res }) => {
      await sleep(5, res.writeHead(200).write('half'));
      throw new Error('midway');
    };
    const app = await serve([], handler, { problems: true });
    await expect(app.get()).rejects.toThrow('aborted');
    expect(app.errors).toHaveLength(1);
  });

  test("another client's error does not pass its downstream's status on, and an error is never cacheable", async () => {
    const handler = ({ res }) =>
      Promise.reject(
        Object.assign(new Error('no'), { status: 401, response: res.setHeader('Cache-Control', 'max-age=60') && {} }),
      );
    const app = await serve([], handler, { problems: true });
    expect(await app.get()).toMatchObject({ status: 500, headers: { 'cache-control': 'no-store' } });
    expect(app.errors).toHaveLength(1);
  });

  test.each([
    [{ code: 'quota_exceeded', expose: true }, 'quota_exceeded'],
    [{ code: 'quota_exceeded' }, 'too_many_requests'],
    [{ code: 'ECONNABORTED', expose: true }, 'too_many_requests'],
  ])('an error with %o has the code %s', async (fields, code) => {
    for (const error of [{ status: 429, ...fields }, Object.assign(new Error('No.'), { status: 429, ...fields })]) {
      expect(verdict(await (await throwing(error)).get())).toEqual([429, code]);
    }
  });

  test('an app raises its own problem, with members that cannot replace the standard ones', async () => {
    const init = { status: 409, headers: { 'Retry-After': '60' }, extensions: { left: 2, status: 200 } };
    const answer = await (await throwing(new GatepackError('out_of_stock', 'Only 2 are left.', init))).get();
    expect(answer.headers['retry-after']).toBe('60');
    expect(answer.json).toEqual({
      type: 'about:blank',
      title: 'Conflict',
      status: 409,
      code: 'out_of_stock',
      detail: 'Only 2 are left.',
      left: 2,
    });
  });
});

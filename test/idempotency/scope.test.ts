import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';

const KEY = { 'idempotency-key': 'k1' };

onEveryFramework(({ serve, step, idempotency, setTenant }) => {
  const signIn = step(({ request, req }) => {
    const { company = 'acme', org, project, subject } = req.headers;
    setTenant(request, { companyId: company, orgId: org, projectId: project, subject });
  });

  /** Each run of the handler has a number, so an answer shows whose it is. */
  async function numbered(stack) {
    let runs = 0;
    const app = await serve([signIn, ...stack], () => ({ run: ++runs }));
    return (headers) => app.send({ method: 'POST', headers: { ...KEY, ...headers } });
  }

  const byUser = (request) => request.headers.user ?? 'ann';

  test.each([
    ['project', undefined],
    ['subject', 'key'],
    ['user', byUser],
    ['company', byUser],
    ['org', byUser],
    ['project', byUser],
  ])("callers who differ only in their %s never get each other's answer (by: %s)", async (field, by) => {
    const send = await numbered([idempotency({ by })]);
    const runs = [];
    for (const value of ['a', 'b', 'a', 'b']) runs.push((await send({ [field]: value })).json.run);
    expect(runs).toEqual([1, 2, 1, 2]);
  });

  test('a request that meets the middleware twice does not stand in its own way', async () => {
    const once = idempotency();
    const send = await numbered([once, once]);
    expect([(await send()).json, (await send()).json]).toEqual([{ run: 1 }, { run: 1 }]);
  });
});

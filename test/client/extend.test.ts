import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { origin } from '../support/origin.js';

const SECRETS = { auth: { bearer: 'hunter2' }, headers: { 'X-Acme': 'hunter2', cookie: 'id=hunter2', accept: 'a/b' } };
const secretsIn = ({ headers }) =>
  Object.keys(headers)
    .filter((name) => headers[name].includes('hunter2'))
    .sort();

test.each([
  [undefined, ['authorization', 'cookie', 'x-acme'], 1],
  [true, ['authorization', 'cookie', 'x-acme'], 0],
  [false, [], 0],
])(
  'with inheritCredentials %s, another origin gets %j, and there are %i warnings',
  async (inheritCredentials, sent, warnings) => {
    const faults = recordFaults();
    const [home, other] = [await origin(), await origin()];
    const parent = home.client(SECRETS);
    for (const _ of [1, 2]) await parent.extend({ baseUrl: other.url, inheritCredentials }).extend({}).get('/');
    expect([secretsIn(other.seen[0]), other.seen[0].headers.accept, faults.length]).toEqual([sent, 'a/b', warnings]);
    expect(JSON.stringify(console.error.mock.calls)).not.toContain('hunter2');
  },
);

test('there is no warning on the same origin, or when the child has credentials of its own', async () => {
  const faults = recordFaults();
  const [home, other] = [await origin(), await origin()];
  home.client(SECRETS).extend({ baseUrl: `${home.url}/v2` });
  home.client({ auth: SECRETS.auth }).extend({ baseUrl: other.url, auth: { bearer: 'own' } });
  await home
    .client(SECRETS)
    .extend({ baseUrl: other.url, inheritCredentials: false, auth: { bearer: 'own' } })
    .get('/');
  expect([faults, other.seen[0].headers.authorization]).toEqual([[], 'Bearer own']);
});

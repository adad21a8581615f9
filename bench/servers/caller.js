// One HTTP client on its defaults, getting and parsing JSON. Arguments: its name, and the origin's URL.
import { compete } from '../support/processes.js';

const [name, origin] = process.argv.slice(2);
const url = `${origin}/order`;
const CONCURRENCY = 16;

const CLIENTS = {
  gatepack:
    ({ createClient }, client = createClient({ baseUrl: origin })) =>
    async () =>
      (await client.get('/order')).json(),
  undici:
    ({ request }) =>
    async () =>
      (await request(url)).body.json(),
  fetch: () => async () => (await fetch(url)).json(),
  ky:
    ({ default: ky }) =>
    () =>
      ky(url).json(),
  got:
    ({ got }) =>
    () =>
      got(url).json(),
  // Without `proxy: false` it would go by HTTP_PROXY, and leave the machine.
  axios:
    ({ default: axios }) =>
    async () =>
      (await axios.get(url, { proxy: false })).data,
};

const get = CLIENTS[name](name === 'fetch' ? undefined : await import(name === 'gatepack' ? 'gatepack/client' : name));

compete({}, async (ms) => {
  const until = performance.now() + ms;
  let calls = 0;
  const loop = async () => {
    do {
      if ((await get()).items.length !== 12) throw new Error('The answer is wrong.');
      calls++;
    } while (performance.now() < until);
  };
  await Promise.all(Array.from({ length: CONCURRENCY }, loop));
  return calls;
});

import { ORDER } from './support/load.js';
import { contest, listen } from './support/processes.js';

const server = await listen((_req, res) => res.setHeader('Content-Type', 'application/json').end(ORDER));
const origin = `http://127.0.0.1:${server.address().port}`;
const script = new URL('servers/caller.js', import.meta.url);

// In two heats, since each further process on the core makes the caches colder for all.
for (const peers of [
  ['undici', 'got', 'axios'],
  ['fetch', 'ky'],
]) {
  const clients = Object.fromEntries(['gatepack', ...peers].map((name) => [name, [name, origin]]));
  await contest(`A client's GET of ${ORDER.length} bytes of JSON`, script, clients, (client, ms) => client.ask(ms));
}
server.close().closeAllConnections();
